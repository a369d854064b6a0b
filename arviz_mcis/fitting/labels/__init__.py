"""Label switching: models whose density stays the same when their components are permuted."""
