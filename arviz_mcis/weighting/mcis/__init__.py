"""Markov chain importance sampling: recorded proposals over the mixture of their kernels."""
