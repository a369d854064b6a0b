"""The density of a long latent vector, the field, given a few hyperparameters, the hubs."""
