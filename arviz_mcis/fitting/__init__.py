"""Densities fitted to a posterior, the search for its peaks, and the adaptive loop."""
