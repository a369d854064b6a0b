"""The stored groups, and the only code that tells ArviZ 0.23 from 1.x."""
