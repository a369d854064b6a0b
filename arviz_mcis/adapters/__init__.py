"""Record the runs of other samplers."""
