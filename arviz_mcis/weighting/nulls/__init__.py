"""Bayes factors against a null that fixes some parameters, or confines them to intervals."""
