"""Parts of the samplers whose output is already weighted."""
