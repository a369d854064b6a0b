"""Whether each density of a PyMC model integrates to one. docs/normalization.md has the rules."""
