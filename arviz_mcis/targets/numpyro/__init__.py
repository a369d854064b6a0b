"""NumPyro models as densities."""
