"""Carry a result over to a changed model: by a ratio of densities, or else by fresh points."""
