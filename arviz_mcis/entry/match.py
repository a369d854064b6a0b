"""Show that a model and a trace belong together. Every entry point that takes both starts here.

The tests run from the cheapest to the dearest: the data, the parameters, and the model's values at
a few points. `match` asks for all of them. `match_parameters` lets the data change, as predictions
do, and `match_changed` the whole density, as `retarget` does.
"""

from collections.abc import Collection
from typing import Any

from arviz_mcis.checks.changed import RETARGET_BY_MODEL, is_by_ratio
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import Groups, from_groups
from arviz_mcis.data.weights import read_weights
from arviz_mcis.entry.pair import UNDO_EDITS, Pair
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.labels import MISMATCH, Mismatch, OtherDensity
from arviz_mcis.targets.resolve import as_density

_KEEP_ALL = "Keep every free variable in the trace"
_DROP_DERIVED = "Drop from the trace any that is derived from the others."


def match(
    groups: Groups,
    model: Any,
    *,
    held_out: bool = False,
    approximate: bool = False,
    recycled: bool = False,
) -> Any:
    """Raise unless the trace is of `model`, and return the model to go on with.

    Where the trace stores no log density, a difference can only be suspected, and is warned of.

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
    pair = Pair(groups, model)
    try:
        if pair.other_data and not held_out:
            raise Mismatch(pair.other_data, remedy=_after_other_data(groups))
        # A record is whole even if the sampler was told to keep only some variables.
        is_partial = recycled and pair.own and pair.missing and not pair.unknown
        if not is_partial:
            _require_parameters(pair)
        cause = pair.other_data or _other_values(pair, approximate, recycled)
        if cause and not held_out:
            raise OtherDensity(cause)
    except Mismatch as error:
        subject = "The model in context" if model is None else "The model"
        raise type(error)(error.cause, subject, error.remedy) from None
    if cause:
        warn(f"This is the log likelihood of other data, and not one for `loo`: {cause}.")
        return pair.model
    return pair.density or pair.model


def match_parameters(groups: Groups, model: Any, drawn: Collection[str] = ()) -> None:
    """Raise unless the trace holds the parameters that `model` predicts from, and no others.

    The data may be new, and so may variables that were not fitted or that are to be `drawn`.
    """
    pair = Pair(groups, model)
    parameters = pair.parameters
    present = [name for name in parameters.shapes if name in pair.draws]
    if pair.missing and not present:
        _require_parameters(pair)
    if edited := [name for name in pair.edited() if name not in drawn]:
        warn(f"The predictions use values of {edited} that were edited since. {UNDO_EDITS}")
    data = groups.get("observed_data") or parameters.labels.data.get("observed_data", {})
    observed = list(map(str, data))
    is_fitted_model = any(name in parameters.names for name in observed)
    has_own_data = is_fitted_model and not pair.other_data

    has_lost_some = ((pair.own and pair.own.dim) or 0) > pair.size(pair.draws)
    fitted = parameters.shapes if has_lost_some else parameters.behind([*observed, *present])
    if missing := [x for x in pair.missing if x in fitted and x not in [*drawn, *observed]]:
        remedy = f"{_KEEP_ALL}, or name it in `var_names` to draw it from its prior."
        if has_own_data or has_lost_some:
            raise Mismatch(f"its free variables {missing} are not in the trace", remedy=remedy)
        warn(f"The model's free variables {missing} are not in the trace, and are drawn. {remedy}")
    elif is_fitted_model and pair.unknown:
        _check_unknown(pair, has_own_data)


def match_changed(groups: Groups, model: Any) -> Density:
    """Return the density of a changed `model`, if it has the parameters of the trace."""
    pair = Pair(groups, model)
    causes = pair.other_parameters("the new model")
    if causes or pair.own is None:
        if dropped := pair.underived(pair.unknown):
            unless = "" if pair.own else " (drop any that is derived from the others)"
            causes.append(f"only the trace has {dropped}{unless}")
    elif pair.density is not None and pair.own.dim != pair.density.dim:
        # A parameter may live on in the new model as a derived variable.
        others = [str(name) for name in pair.draws if name not in pair.parameters.shapes]
        if others:
            causes.append(f"only the trace has {pair.underived(others) or others}")
    causes += pair.parameters.labels.conflicts(pair.draws, pair.parameters.shapes)
    if causes:
        raise InputError(
            f"The models' parameters differ: {'; '.join(causes)}. Both must have the same "
            "parameters. Fit the new model, and use `compare`."
        )
    return as_density(pair.density or pair.model)


def _after_other_data(groups: Groups) -> str:
    """Return the remedy for a model whose data are not the trace's."""
    checks = read_weights(from_groups(groups)).checks if fmt.WEIGHTS in groups else ()
    return RETARGET_BY_MODEL if is_by_ratio(checks) else MISMATCH


def _require_parameters(pair: Pair) -> None:
    if causes := pair.other_parameters("the model"):
        if pair.missing and pair.unknown:
            causes.append(f"only the trace has {pair.unknown}")
        remedy = f"{MISMATCH} {_KEEP_ALL}." if pair.missing else MISMATCH
        raise Mismatch(f"the parameters differ: {'; '.join(causes)}", remedy=remedy)


def _other_values(pair: Pair, approximate: bool, recycled: bool) -> str | None:
    """Return why the model's values at some points are not those of the trace's model."""
    verdict = None
    if pair.density is not None:
        verdict = pair.compare_log_density()
        if cause := (verdict and verdict.cause) or pair.other_derived():
            return cause
    if verdict and verdict.constant and recycled:
        raise Mismatch(
            f"its log density is the recorded one plus the constant {verdict.constant:.4g}",
            remedy='Use `method="lais"` for the evidence of this model, or pass no model for that '
            "of the one that was sampled.",
        )
    if not (verdict or approximate or _warn_of_unknown(pair)) and pair.lies_elsewhere():
        _suspect("its posterior lies elsewhere than the draws", MISMATCH)
    return None


def _check_unknown(pair: Pair, has_own_data: bool) -> None:
    """Tell parameters that a predicting model has lost from variables that the user derived."""
    cause, remedy = f"only the trace has {pair.unknown}", f"{MISMATCH} {_DROP_DERIVED}"
    density = pair.density if has_own_data and not pair.missing else None
    dim = pair.own and pair.own.dim
    if density is not None and dim == density.dim:
        return
    if density is not None and (verdict := pair.compare_log_density()):
        if verdict.cause:
            raise Mismatch(f"the parameters differ: {cause}", remedy=remedy)
    elif dim:
        if dim > pair.size(pair.parameters.shapes):
            _suspect(cause, remedy)
    elif not _warn_of_unknown(pair) and density is not None and pair.lies_elsewhere():
        _suspect(cause, remedy)


def _warn_of_unknown(pair: Pair) -> bool:
    """Warn of variables that seem to be parameters of another model, and say if there are any."""
    if unknown := pair.underived(pair.unknown):
        _suspect(f"only the trace has {unknown}", f"{MISMATCH} {_DROP_DERIVED}")
    return bool(unknown)


def _suspect(cause: str, remedy: str) -> None:
    warn(f"The model does not seem to match the trace: {cause}. {remedy}")
