"""The log likelihood that `loo` reads: the stored one if it serves, or else the model's."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data import observations
from arviz_mcis.data.container import Groups
from arviz_mcis.data.pointwise import at_points
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.entry.match import match
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.stats.groups import absence
from arviz_mcis.stats.selection import listed, select, select_names
from arviz_mcis.targets.blocks import in_blocks
from arviz_mcis.targets.pointwise import as_observer
from arviz_mcis.targets.resolve import find_model


class LogLikelihood(NamedTuple):
    """The log likelihood of one variable.

    Attributes
    ----------
    example : DataArray
        Its values at some or all points, for its labels and marks.
    unobserved : array
        Which of its elements, flat, are masked or imputed.
    blocks : callable
        Yields the flat positions of some points that have weight, and the values ``(point,
        element)`` there, until all have come.
    """

    example: xr.DataArray
    unobserved: Array
    blocks: Callable[[], Iterator[tuple[Array, Array]]]


def find_log_likelihood(
    groups: Groups, sample: WeightedSample, model: Any, var_name: str | None
) -> LogLikelihood:
    """Return the stored log likelihood if it serves and no model was passed, else the model's."""
    used = sample.weight > 0
    obstacle = absence(groups, "log_likelihood")
    if model is None and (stored := at_points(groups, "log_likelihood", sample)) is not None:
        array = stored[_one_of(list(select(stored)), var_name)]
        if not (obstacle := _unfit_for_loo(array, groups)):
            return _stored(_with_known_terms(array, sample), used, groups)
    if find_model(model) is None:
        raise InputError(f"{obstacle} Or pass `model=` to `loo`.")
    observer = as_observer(model, groups, progressbar=False)
    match(groups, observer.model)
    name = _one_of(observer.observed, var_name)
    scores = observer.scores(sample.draws, used, [name])

    def blocks() -> Iterator[tuple[Array, Array]]:
        for positions, values in scores.blocks(np.flatnonzero(used)):
            yield positions, values[name].reshape(len(positions), -1)

    example = scores.example[name]
    unobserved = observations.unobserved(example, np.ones(example.shape[:2], bool), groups)
    return LogLikelihood(example, unobserved, blocks)


def _with_known_terms(stored: xr.DataArray, sample: WeightedSample) -> xr.DataArray:
    """Mark another library's values with the Potentials and factors that they cannot show."""
    if observations.ORIGIN in stored.attrs:
        return stored
    terms = []
    if sample.weights.outline is not None:
        terms = sample.weights.outline.terms
    elif (model := find_model(None)) is not None and stored.name in model.named_vars:
        terms = [potential.name for potential in model.potentials]
    return stored.assign_attrs(observations.unscored_attrs(terms))


def _stored(array: xr.DataArray, used: Array, groups: Groups) -> LogLikelihood:
    values = observations.by_point(array)

    def blocks() -> Iterator[tuple[Array, Array]]:
        for positions in in_blocks(np.flatnonzero(used), values.shape[1]):
            yield positions, values[positions]

    return LogLikelihood(array, observations.unobserved(array, used, groups), blocks)


def _unfit_for_loo(stored: xr.DataArray, groups: Groups) -> str:
    """Say why a stored log likelihood is not that of the fitted observations, if it is not."""
    if stored.attrs.get(observations.ORIGIN) == observations.OF_OTHER_DATA:
        cause = "is of other data, or another model, than the trace was fitted to"
    elif observations.scores_imputed_cells(stored, groups):
        cause = "is PyMC's, which scores the imputed cells of partly missing vectors too"
    else:
        return ""
    return (
        f"The stored log likelihood of `{stored.name}` {cause}. Call "
        "`mcis.compute_log_likelihood` with the model as it was fitted."
    )


def _one_of(names: list[Any], var_name: str | None) -> str:
    chosen = select_names(names, var_name, None)
    if len(chosen) > 1:
        raise InputTypeError(
            f"There are several observed variables, {listed(chosen)}. Name one as `var_name`."
        )
    return str(chosen[0])
