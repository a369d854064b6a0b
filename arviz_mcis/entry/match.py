"""Show that a model and a trace belong together. Every entry point that takes both starts here.

The tests run from the cheapest to the dearest: the data, the parameters, and the model's values at
a few points. `match` asks for all of them. `match_parameters` lets the data change, as predictions
do, and `match_changed` the whole density, as `retarget` does.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.checks.run import scalars
from arviz_mcis.core.dependence import explained
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of
from arviz_mcis.data.witness import Witness, own_witness, samplers_witness, some_draws
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets import witnessed
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.labels import MISMATCH, Mismatch
from arviz_mcis.targets.mismatch import other_data
from arviz_mcis.targets.parameters import Parameters, parameters_of
from arviz_mcis.targets.resolve import as_density, find_model, is_instance, is_pymc_model

#: Points at which a stored log density is compared. A user's function may take seconds for each.
_POINTS, _POINTS_OF_A_FUNCTION = 32, 8
#: Draws that are looked at where no log density is stored.
_DRAWS = 400
#: A variable counts as derived if the parameters explain this share of its variance.
_DERIVED = 0.7


def match(
    groups: Groups,
    model: Any,
    *,
    held_out: bool = False,
    approximate: bool = False,
    recycled: bool = False,
) -> Any:
    """Raise unless the trace is of `model`, and return the model to go on with.

    Parameters
    ----------
    groups : dict of Dataset
        The trace.
    model : model or None
        By default the PyMC model in context.
    held_out : bool
        Only warn if the parameters are the same, and the data or the density are not.
    approximate : bool
        The draws need not follow the model, as they only show where to draw fresh points.
    recycled : bool
        The recorded log densities will give the evidence, so their constant must agree too.

    Returns
    -------
    Density or model
        The density, labelled as the trace is. A model that has none comes back as it was.
    """
    draws = _draws(groups)
    subject = "The model" if model is not None else "The model in context"
    model = _resolved(model, draws)
    parameters = parameters_of(model, draws)
    try:
        if (cause := other_data(groups, parameters.labels)) and not held_out:
            raise Mismatch(cause)
        # A record is whole even if the sampler was told to keep only some variables.
        is_partial = recycled and bool(parameters.missing(draws)) and not parameters.unknown(draws)
        if not is_partial:
            _require_parameters(parameters, draws)
        if cause is None and (density := _density_if_any(model, draws)) is not None:
            model = density
            if is_partial:
                cause = _other_record(groups, density, parameters)
            else:
                cause = _other_density(groups, density, parameters, recycled, approximate)
        if cause and not held_out:
            raise Mismatch(cause)
    except Mismatch as error:
        raise Mismatch(error.cause, subject, error.remedy) from None
    if cause:
        warn(f"This is the log likelihood of other data, and not one for `loo`: {cause}.")
    return model


def match_parameters(groups: Groups, model: Any, drawn: Collection[str] = ()) -> None:
    """Raise unless the trace holds the parameters that `model` predicts from.

    The data may be new, and so may variables that were not fitted or that are to be `drawn`.
    """
    draws = _draws(groups)
    model = _resolved(model, draws)
    parameters = parameters_of(model, draws)
    if not set(parameters.shapes) & set(draws):
        _require_parameters(parameters, draws)
    observed = list(groups.get("observed_data") or parameters.labels.data.get("observed_data", ()))
    is_refit = any(name in parameters.names for name in observed)
    has_own_data = is_refit and other_data(groups, parameters.labels) is None

    fitted = parameters.behind([*observed, *(name for name in parameters.shapes if name in draws)])
    missing = [x for x in parameters.missing(draws) if x in fitted and x not in [*drawn, *observed]]
    record = groups.get(fmt.PROPOSAL_STATS, xr.Dataset())
    if record.sizes.get("parameter", 0) > _size(draws, list(draws)):
        missing = [name for name in parameters.missing(draws) if name not in [*drawn, *observed]]
        has_own_data = True
    if missing:
        cause = f"its free variables {missing} are not in the trace"
        remedy = "Keep every free variable in the trace, or name it in `var_names` to draw it anew."
        if has_own_data:
            raise Mismatch(cause, remedy=remedy)
        warn(f"The model's free variables {missing} are drawn from their prior. {remedy}")
    elif is_refit and parameters.unknown(draws) and not parameters.missing(draws):
        _check_unknown(groups, model, parameters, has_own_data)


def match_changed(groups: Groups, draws: xr.Dataset, model: Any) -> Density:
    """Return the density of a changed `model`, after checking that `draws` hold its parameters."""
    model = _resolved(model, draws)
    parameters = parameters_of(model, draws)
    causes = _differences(parameters, draws, "the new model")
    if not causes:
        model = as_density(model, like=draws)
    witness = own_witness(groups, 1)
    has_other_size = not causes and witness is not None and witness.dim != model.dim
    if has_other_size or causes or witness is None:
        # A parameter may live on in the new model as a derived variable.
        kept = parameters._replace(names=parameters.shapes) if has_other_size else parameters
        dropped = _underived(groups, parameters, kept.unknown(draws))
        if dropped := dropped or (kept.unknown(draws) if has_other_size else []):
            unless = "" if witness else " (drop any that is derived from the others)"
            causes.append(f"only the trace has {dropped}{unless}")
    causes += parameters.labels.conflicts(draws, parameters.shapes)
    if causes:
        raise InputError(
            f"The models' parameters differ: {'; '.join(causes)}. Both must have the same "
            "parameters. Fit the new model, and use `compare`."
        )
    return as_density(model)


def _draws(groups: Groups) -> xr.Dataset:
    is_weighted_alone = "posterior" not in groups and fmt.PROPOSALS in groups
    return draws_of(groups, fmt.PROPOSALS if is_weighted_alone else "posterior")


def _resolved(model: Any, draws: xr.Dataset) -> Any:
    """Return a PyMC or Bambi model as it is, since its density takes time, and any other's."""
    model = find_model(model)
    if is_pymc_model(model) or is_instance(model, "bambi", "Model"):
        return model
    return as_density(model, like=draws)


def _density_if_any(model: Any, draws: xr.Dataset) -> Density | None:
    try:
        return as_density(model, like=draws)
    except InputError:  # As with discrete variables. A caller that needs the density will say so.
        return None


def _differences(parameters: Parameters, draws: xr.Dataset, model: str) -> list[str]:
    causes = [
        f"`{name}` has shape {parameters.shapes[name]} in {model} and {draws[name].shape[2:]} in "
        "the trace"
        for name in parameters.reshaped(draws)
    ]
    if missing := parameters.missing(draws):
        causes.append(f"only {model} has {missing}")
    return causes


def _require_parameters(parameters: Parameters, draws: xr.Dataset) -> None:
    if not (causes := _differences(parameters, draws, "the model")):
        return
    remedy = MISMATCH
    if parameters.missing(draws):
        remedy += " Keep every free variable in the trace."
        if unknown := parameters.unknown(draws):
            causes.append(f"only the trace has {unknown}")
    raise Mismatch(f"the parameters differ: {'; '.join(causes)}", remedy=remedy)


def _other_density(
    groups: Groups, density: Density, parameters: Parameters, recycled: bool, approximate: bool
) -> str | None:
    """Return why the model's values at some points are not those of the trace's model."""
    is_function = density.labels is None
    own = own_witness(groups, _POINTS_OF_A_FUNCTION if is_function else _POINTS)
    if own is not None and own.dim != density.dim:
        unknown = parameters.unknown(own.draws)
        raise Mismatch(
            f"the parameters differ: the model has {density.dim} free values and the trace "
            f"{own.dim}{f'; only the trace has {unknown}' if unknown else ''}"
        )
    verdict = own and _compare(groups, density, own)
    if verdict and verdict.cause:
        return _explained(verdict.cause, parameters, own)
    if verdict and recycled:
        _require_constant(verdict.constant)
    if is_function:  # Its coordinates need not be the sampler's, so `lp` is only a hint.
        if not (verdict or approximate):
            _warn_of_unknown(groups, parameters)
        return None

    theirs = samplers_witness(groups, _POINTS)
    if theirs is not None and (verdict or not own or theirs.sampler != own.sampler):
        found = _compare(groups, density, theirs)
        if found and found.cause and verdict:
            return (
                f"{found.cause} in `posterior` alone, so its draws were edited or are another "
                "model's"
            )
        if found and found.cause:
            return _explained(found.cause, parameters, theirs)
        verdict = verdict or found
    if cause := witnessed.other_derived(density, _some_draws(groups, _POINTS)):
        return cause
    if not (verdict or approximate):
        _warn_of_unknown(groups, parameters)
        if witnessed.lies_elsewhere(density, _some_draws(groups, _DRAWS, parameters.shapes)):
            warn(
                "The model does not seem to match the trace: its posterior lies elsewhere than the "
                f"draws, so a prior, the likelihood or the data may have changed. {MISMATCH}"
            )
    return None


def _other_record(groups: Groups, density: Density, parameters: Parameters) -> str | None:
    """Compare the model with the recorded proposals, in the coordinates that they were made in."""
    own = own_witness(groups, _POINTS_OF_A_FUNCTION)
    if own is None or own.points is None or own.dim != density.dim:
        _require_parameters(parameters, _draws(groups))
        return None
    verdict = witnessed.compare_at(density, own, own.points)
    _require_constant(verdict.constant)
    return verdict.cause and _explained(verdict.cause, parameters, own)


def _compare(groups: Groups, density: Density, witness: Witness) -> witnessed.Verdict | None:
    density = density.labelled_like(witness.draws)
    return witnessed.compare_log_density(density, witness, "observed_data" in groups)


def _require_constant(constant: float) -> None:
    if constant:
        raise Mismatch(
            f"its log density is the recorded one plus the constant {constant:.4g}",
            remedy='Use `method="lais"` for the evidence of this model, or pass no model for that '
            "of the one that was sampled.",
        )


def _explained(cause: str, parameters: Parameters, witness: Witness | None) -> str:
    """Add to a difference in the log density what may have made it."""
    assert witness is not None
    draws = witness.draws
    if conflicts := parameters.labels.conflicts(draws, parameters.shapes, in_order=True):
        return f"{cause}, and {conflicts[0]}"
    cause += ", so a prior, the likelihood or the data changed since sampling, or the draws did"
    if unknown := parameters.unknown(draws):
        return f"{cause}; only the trace has {unknown}"
    return cause


def _check_unknown(groups: Groups, model: Any, parameters: Parameters, has_own_data: bool) -> None:
    """Tell parameters that a predicting model has lost from variables that were derived."""
    draws = _draws(groups)
    own = own_witness(groups, _POINTS)
    if own is not None and own.dim is not None:
        known = [name for name in draws if name in parameters.names]
        if own.dim > _size(draws, known):
            raise Mismatch(f"the parameters differ: only the trace has {parameters.unknown(draws)}")
        return
    witness = samplers_witness(groups, _POINTS) if has_own_data else None
    density = witness and _density_if_any(model, draws)
    verdict = witness and density and _compare(groups, density, witness)
    if not verdict:
        _warn_of_unknown(groups, parameters)
    elif verdict.cause:
        raise Mismatch(
            f"the parameters differ: only the trace has {parameters.unknown(draws)}",
            remedy=f"{MISMATCH} If they are derived from the others, drop them from the trace.",
        )


def _warn_of_unknown(groups: Groups, parameters: Parameters) -> None:
    if unknown := _underived(groups, parameters, parameters.unknown(_draws(groups))):
        warn(
            f"The model does not seem to match the trace: only the trace has {unknown}. {MISMATCH} "
            "If they are derived from the parameters, drop them from the trace."
        )


def _underived(groups: Groups, parameters: Parameters, names: list[str]) -> list[str]:
    """Return those variables `names` that do not seem to be functions of the parameters."""
    if not names:
        return []
    draws = _draws(groups)
    free = scalars(draws, [name for name in parameters.shapes if name in draws])
    return [
        name
        for name in names
        if name in draws and np.ptp(values := scalars(draws, [name], 10), axis=(1, 2)).any()
        if not np.median(explained(values, free)) > _DERIVED
    ]


def _some_draws(groups: Groups, count: int, names: Collection[str] | None = None) -> xr.Dataset:
    """Return at most `count` evenly spaced posterior draws, of the variables `names` or of all."""
    draws = _draws(groups)
    draws = draws if names is None else draws[[name for name in draws if name in names]]
    size = draws.sizes["chain"] * draws.sizes["draw"]
    return some_draws(draws, np.unique(np.linspace(0, size - 1, count).astype(int)))


def _size(draws: xr.Dataset, names: list[Any]) -> int:
    """Return how many values the variables `names` hold at each draw."""
    arrays = (draws[name] for name in names if set(SAMPLE_DIMS) <= set(draws[name].dims))
    return int(sum(np.prod(array.shape[2:]) for array in arrays))
