"""What a reader returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.labels import label_arrays
from arviz_mcis.errors import InputError
from arviz_mcis.stats.selection import select
from arviz_mcis.validation import check_enough


class NestedRun(NamedTuple):
    """The ``n`` points of a nested sampler, in its own order.

    Attributes
    ----------
    sampler : str
        The library's name, for messages.
    draws : (n, d) array or dict of arrays
    log_weight : (n,) array
        On any scale.
    log_likelihood : array
        The values that the sampler saw, in any order.
    log_evidence, error : float
        The sampler's own value, and its standard error. That is NaN if it is not known.
    shrinkage : (n,) array or None
        As in `ErrorModel`. None if the volumes are not estimated from the order of the points.
    doubt : str or None
        What the sampler itself holds against the run, and the remedy.
    """

    sampler: str
    draws: Any
    log_weight: Array
    log_likelihood: Array
    log_evidence: float
    error: float
    shrinkage: Array | None
    doubt: str | None = None


class WeightedChains(NamedTuple):
    """The ``n`` rows of one or more chains, end to end.

    Attributes
    ----------
    draws : (n, d) array or dict of arrays
    weight : (n,) array
        Most often, how many steps the chain stayed at each row.
    chain : (n,) array
        A label for each row's chain.
    log_likelihood : (n,) array or None
    independent : bool
        Whether the library knows that the rows are no Markov chain.
    """

    draws: Any
    weight: Array
    chain: Array
    log_likelihood: Array | None
    independent: bool = False


def not_run(sampler: str) -> InputError:
    """Return the error for a sampler that has no points yet."""
    return InputError(f"This {sampler} sampler has no results. Run it first.")


def shrinkage_of(log_volume: Array) -> Array:
    """Return each point's share of the volume that was left, given the log volume of its shell."""
    left = np.logaddexp.accumulate(log_volume[::-1])[::-1]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.exp(log_volume - left))


def volume_error(log_weight: Array, shrinkage: Array) -> float:
    """Return the standard error that the noise of its volumes gives the log evidence of a run."""
    errors = ErrorModel("independent", shrinkage=shrinkage[None])
    return float(np.sqrt(errors.sum_variance(normalize(log_weight)[None])))


def tempered(temperature: float, remedy: str) -> InputError:
    """Return the error for chains of a power of the posterior."""
    return InputError(
        f"These chains have a temperature of {temperature:.3g}, so neither their draws nor their "
        f"log densities are those of the posterior. {remedy}"
    )


def labelled(draws: Any, size: int, var_names: Sequence[str] | None) -> xr.Dataset:
    """Return a copy of `size` `draws` as one chain. `var_names` names columns, or picks names."""
    check_enough(size)
    points = label_arrays(draws, (size,), var_names)
    if isinstance(draws, Mapping) and var_names is not None:
        points = select(points, var_names)
    return points.copy(deep=True)
