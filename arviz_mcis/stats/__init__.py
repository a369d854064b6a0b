"""Statistics of a weighted sample."""
