"""What a stored log likelihood says of itself, and which of its values belong to no observation.

The marks are attributes of each variable, so they follow it through slicing, files and `resample`.
"""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, Groups

#: Where the values came from: one of the next three. Another library's values have no such mark.
ORIGIN = "mcis_origin"
FROM_MODEL, FROM_FUNCTION, OF_OTHER_DATA = "model", "function", "other data"
#: The names of the model's terms that hold no observed variable, such as Potentials.
UNSCORED = "mcis_unscored"
#: Present if the model's own data were missing wherever the values are NaN.
NAN_IS_MISSING = "mcis_nan_is_missing"


def unscored_attrs(terms: list[str]) -> dict[str, str]:
    """Return the mark that names `terms`, if there are any."""
    return {UNSCORED: ", ".join(f"`{name}`" for name in terms)} if terms else {}


def by_point(array: xr.DataArray) -> Array:
    """Return a variable's values as ``(point, observation)``, if possible without a copy."""
    values = array.transpose(*SAMPLE_DIMS, ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], -1)


def missing_share(log_likelihood: xr.DataArray, groups: Groups) -> Array:
    """Return for each observation, flat, the share of its cells that are NaN in `observed_data`."""
    layout = log_likelihood.isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True)
    observed = groups.get("observed_data", xr.Dataset()).get(log_likelihood.name)
    if observed is None or not layout.size or observed.size % layout.size:
        return np.zeros(layout.size)
    missing = observed.isnull()
    if set(layout.dims) <= set(missing.dims):
        missing = missing.transpose(*layout.dims, ...)
        for dim in set(layout.indexes) & set(missing.indexes):
            ours, theirs = layout.indexes[dim], missing.indexes[dim]
            if theirs.is_unique and set(ours) == set(theirs):
                missing = missing.sel({dim: ours})
    return missing.to_numpy().reshape(layout.size, -1).mean(axis=1)


def unobserved(log_likelihood: xr.DataArray, used: Array, groups: Groups) -> Array:
    """Return which values, flat, are those of a masked or imputed observation.

    `used` marks the points of `log_likelihood` that count.
    """
    values, counts = by_point(log_likelihood), used.reshape(-1, 1)
    is_nan = np.isnan(values).all(axis=0, where=counts)
    is_zero = ~values.any(axis=0, where=counts)
    share = missing_share(log_likelihood, groups)
    found = (is_nan | is_zero) & (share > 0)
    if NAN_IS_MISSING in log_likelihood.attrs:
        found |= is_nan
    if ORIGIN not in log_likelihood.attrs:
        # ArviZ stores the density of an imputed value, and 0 under NumPyro's masks.
        found |= share == 1
        stored = (group for name, group in groups.items() if name.endswith("log_likelihood"))
        if any(group.attrs.get("inference_library") == "numpyro" for group in stored):
            found |= is_zero
    return found


def scores_imputed_cells(log_likelihood: xr.DataArray, groups: Groups) -> bool:
    """Whether these are PyMC's values for partly missing vectors, with their imputed cells.

    PyMC then stores one value for each vector, beside a flat list of the observed cells.
    """
    name = str(log_likelihood.name)
    observed = groups.get("observed_data", xr.Dataset()).get(name)
    return (
        ORIGIN not in log_likelihood.attrs
        and f"{name.removesuffix('_observed')}_unobserved" in groups.get("posterior", ())
        and observed is not None
        and observed.ndim == 1
        and observed.size != log_likelihood.isel(dict.fromkeys(SAMPLE_DIMS, 0)).size
    )
