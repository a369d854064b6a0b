"""A PyMC model's names, dims, coords and data."""

from typing import Any

import numpy as np
from pymc.backends.arviz import find_constants, find_observations

from arviz_mcis.targets.labels import Labels
from arviz_mcis.targets.pymc.rewrites import quietly


def model_labels(model: Any) -> Labels:
    """Return the labels that `pm.sample` would use."""
    with quietly():
        observed = find_observations(model)
        constant = find_constants(model)
    # ArviZ gives a scalar observation one dimension.
    observed = {name: np.atleast_1d(values) for name, values in observed.items()}
    data = {"observed_data": observed, "constant_data": constant}
    return Labels(model.named_vars_to_dims, model.coords, data)
