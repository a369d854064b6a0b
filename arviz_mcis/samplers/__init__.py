"""Samplers: Markov chains that record their proposals, and weighted samplers."""
