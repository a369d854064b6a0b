"""Weights on a trace's own draws, from the gradient of the log density."""
