"""Markov chains that record their proposals: kernels, warm-up and the loop."""
