"""Turn a trace into a weighted sample, and judge the weights."""
