"""Find the draws and the weights that ``group=`` stands for."""

from dataclasses import replace

from arviz_mcis.data.container import Groups, draws_of
from arviz_mcis.data.pointwise import PREFIX, at_points, beside, is_own, pointwise_names
from arviz_mcis.data.weights import WeightedSample, chain_weights
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.stats.selection import listed

_MAKERS = {
    "log_likelihood": "mcis.compute_log_likelihood(idata, model=model)",
    "posterior_predictive": "mcis.sample_posterior_predictive(idata, model=model)",
    "predictions": "mcis.sample_posterior_predictive(idata, model=model, predictions=True)",
}


def unweighted_group(groups: Groups, group: str | None) -> WeightedSample | None:
    """Return a group to which the weights do not apply, such as the prior, with equal weights."""
    if group is not None and not isinstance(group, str):
        raise InputTypeError(f'`group` must be a name such as "log_likelihood", got {group!r}.')
    if group not in groups or group == "posterior" or is_own(group):
        return None
    if "draw" not in groups[group].dims:
        raise InputError(f"`{group}` has no draws. Read it as `idata[{group!r}]`.")
    if group != "sample_stats" and group in pointwise_names(groups):
        return None
    draws = draws_of(groups, group)
    return WeightedSample(draws, chain_weights(draws), draws)


def in_group(sample: WeightedSample, groups: Groups, group: str | None) -> WeightedSample:
    """Return `sample` with the values of `group` at its points, and at those of its chain."""
    if group is None or group in ("posterior", sample.weights.source):
        return sample
    name = group.removeprefix(PREFIX)
    values = at_points(groups, name, sample)
    if values is None:
        raise InputError(absence(groups, name))
    return replace(sample, draws=values, chain=beside(groups, name, sample.chain))


def absence(groups: Groups, name: str) -> str:
    """Say why the group `name` is not known at the weighted points, and how to get it."""
    if name in _MAKERS:
        remedy = f"Call `idata = {_MAKERS[name]}` and keep its result."
    elif name in pointwise_names(groups):
        remedy = "Use `mcis.expectation` for a function of the points, or ArviZ for the chain."
    else:
        known = ["posterior", *pointwise_names(groups), *(n for n in groups if "prior" in n)]
        choices = listed(list(dict.fromkeys(n.removeprefix(PREFIX) for n in known)))
        return f"The trace has no `{name}` group to weight. Choose from {choices}."
    if name in pointwise_names(groups):
        return f"`{name}` was computed at other points than those that carry the weights. {remedy}"
    return f"The trace has no `{name}` group. {remedy}"
