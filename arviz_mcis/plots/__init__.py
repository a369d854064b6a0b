"""Plots of a weighted sample."""
