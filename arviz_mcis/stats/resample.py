"""Turn a weighted sample into an ordinary trace."""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData, Seed
from arviz_mcis.checks.run import scalar_limit, scalars
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.weights import kish_ess, systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import check_values, fixed_groups, from_groups, take_draws, to_groups
from arviz_mcis.data.weights import WeightedSample, failures
from arviz_mcis.stats.reading import read_checked
from arviz_mcis.validation import MIN_POINTS, as_count, as_generator

#: Standard groups with a value for each posterior draw, which stays right when draws are picked.
_POINTWISE = ("log_likelihood", "log_prior", "posterior_predictive", "predictions")


def resample(idata: IData, draws: int | None = None, *, random_seed: Seed = None) -> IData:
    """Return an equally weighted trace that stock ArviZ and PyMC functions accept.

    Resampling adds noise, so take summaries from the weighted trace. Copies of a point stay side by
    side, where ArviZ's ESS sees them, and this package's error bars add the error of the source.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    draws : int, optional
        How many draws to return, in one chain. By default, as many as the weights are worth (Kish's
        ESS); draws that have equal weights already are returned as they are.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        `posterior`, and the data and prior groups. It holds no weights, so they cannot be applied
        twice.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).uniform(size=20_000)
    >>> plain = mcis.resample(mcis.from_weights(x, weights=x**3), 2000, random_seed=1)
    >>> plain["posterior"]["x"].shape, round(plain["posterior"]["x"].mean().item(), 1)
    ((1, 2000), 0.8)
    """
    rng = as_generator(random_seed)
    count = None if draws is None else as_count("draws", draws)
    sample, groups = read_checked(idata), to_groups(idata)
    positions = _positions(sample, count, rng)
    marks: dict[str, float | str] = {fmt.RESAMPLED_ATTR: _information(sample, positions)}
    if doubts := failures(sample.weights.checks, "summaries"):
        marks[fmt.DOUBTS_ATTR] = " ".join(doubts)
    picked = {"posterior": take_draws(sample.draws, positions).assign_attrs(marks)}
    if sample.weights.source == "posterior":
        for name in _POINTWISE:
            if name in groups and _on_same_draws(groups[name], sample.draws):
                picked[name] = take_draws(groups[name], positions)
    return from_groups({**picked, **fixed_groups(groups)}, idata)


def _positions(sample: WeightedSample, count: int | None, rng: np.random.Generator) -> Array:
    """Return the flat positions ``(chain, draw)`` of the picked points."""
    weight, order = sample.weight, np.arange(sample.weight.size)
    is_chain = sample.errors.kind == "autocorrelated"
    if count is None and is_chain and np.ptp(weight) == 0:
        return order.reshape(weight.shape)
    count = count or max(round(kish_ess(weight)), MIN_POINTS)
    check_values(count, count * (sum(a.size for a in sample.draws.values()) // weight.size))
    # A chain keeps its order, which shows its autocorrelation. Other orders would only mislead.
    if sample.errors.unit is not None and not is_chain:
        unit = sample.errors.unit.ravel()
        order = np.argsort(rng.permutation(unit.max() + 1)[unit], kind="stable")
    elif not is_chain:
        order = rng.permutation(order)
    return order[systematic_indices(weight.ravel()[order], count, rng.random())][None]


def _information(sample: WeightedSample, positions: Array) -> float:
    """Return the least ESS of the source's means, which the new draws cannot exceed."""
    inherited = sample.errors.inherited_ess
    if inherited and np.ptp(sample.weight) == 0 and positions.shape == sample.weight.shape:
        return float(inherited)
    with np.errstate(all="ignore"):
        sizes = [
            Estimates(values, sample.weight, sample.errors).ess_mean
            for values in scalars(sample.draws, limit=scalar_limit(sample.draws))
        ]
    return float(np.nanmin([kish_ess(sample.weight), *sizes]))


def _on_same_draws(group: xr.Dataset, draws: xr.Dataset) -> bool:
    return all(
        dim in group.dims and np.array_equal(group[dim], draws[dim]) for dim in ("chain", "draw")
    )
