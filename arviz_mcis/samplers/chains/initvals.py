"""Start the chains at the user's `initvals`, which are on the scale of the trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.validation import as_floats

#: A value comes back from its transform to within this share, even in single precision.
_ROUND_TRIP = 1e-4


def starting_points(
    density: Density, initvals: Any, chains: int, rng: np.random.Generator
) -> tuple[Array, Evaluation]:
    """Return the starts ``(chains, d)`` and their evaluation, as `Density.initial_points` does.

    `initvals` is None, a dict by variable name, or a list with a dict or None for each chain.
    Variables that it leaves out start where they otherwise would.
    """
    if initvals is None:
        return density.initial_points(chains, rng)
    wanted = _for_each_chain(initvals, chains)
    try:
        points, evaluation = density.initial_points(chains, rng)
    except InputError:  # The model's own start is unusable, which may be why the user gives one.
        points = np.zeros((chains, density.dim))
        evaluation = density.evaluate(points)
    starts = _labelled(density, points, evaluation).copy(deep=True)
    for chain, values in enumerate(wanted):
        for name, value in values.items():
            _set(starts, name, chain, value)
    try:
        with np.errstate(all="ignore"):
            points = density.unconstrain(starts)[:, 0]
    except InputError as error:
        raise InputError(f"`initvals` must lie strictly inside the support. {error}") from error
    evaluation = density.evaluate(points)
    if not (finite := np.isfinite(evaluation.log_density)).all():
        raise InputError(
            f"The log density is not finite at the `initvals` of chain {finite.argmin()}. Choose "
            "values strictly inside the support."
        )
    reached = _labelled(density, points, evaluation)
    for name in {name for values in wanted for name in values}:
        given = [name in values for values in wanted]
        if not np.allclose(reached[name][given], starts[name][given], _ROUND_TRIP):
            raise InputError(
                f"`{name}` cannot be set by `initvals`: it is computed from other variables, or "
                "the value is outside its support. Give values of the free variables."
            )
    return points, evaluation


def _for_each_chain(initvals: Any, chains: int) -> list[Mapping[str, Any]]:
    each = [initvals] * chains if isinstance(initvals, Mapping) else initvals
    if not isinstance(each, list | tuple) or not all(isinstance(x, Mapping | None) for x in each):
        raise InputTypeError(
            '`initvals` must be a dict such as {"x": [0, 1]}, or a list with one for each chain, '
            f"got {initvals!r}."
        )
    if len(each) != chains:
        raise InputError(f"`initvals` has {len(each)} entries for {chains} chains. Give one each.")
    # PyMC also takes its variables as keys.
    return [{getattr(key, "name", key): x[key] for key in x or ()} for x in each]


def _labelled(density: Density, points: Array, evaluation: Evaluation) -> xr.Dataset:
    return density.to_dataset(points[:, None], evaluation.outputs[:, None])


def _set(starts: xr.Dataset, name: str, chain: int, value: Any) -> None:
    if name not in starts.data_vars:
        raise InputError(
            f"`initvals` names {name!r}, and the model has {list(starts.data_vars)}. Give values "
            "on the scale of the trace, without a transform."
        )
    array = as_floats(f"initvals[{name!r}]", value)
    try:
        starts[name].values[chain, 0] = array
    except ValueError:
        raise InputError(
            f"`initvals[{name!r}]` has shape {array.shape}, and must have {starts[name].shape[2:]}."
        ) from None
