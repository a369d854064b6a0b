"""Stan programs, built by PyStan, as densities."""
