"""Models as log densities on R^d."""
