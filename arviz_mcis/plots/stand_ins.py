"""Equally weighted draws from which arviz-plots, which knows no weights, draws weighted plots."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.weights import kish_ess, systematic_indices
from arviz_mcis.data.container import SAMPLE_DIMS, sample_coords, take_draws
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.plots.clouds import MAX_MARKERS
from arviz_mcis.plots.elements import Choice
from arviz_mcis.plots.marginal import Marginal, chain_marginals, weighted_marginal
from arviz_mcis.stats.reading import labelled

#: Bounds on the draws that stand for a marginal. Their number sets ArviZ's bandwidth, so it follows
#: the ESS; fewer would move the ends of an interval visibly, and more would only be slow.
_FEWEST_DRAWS, _MOST_DRAWS = 200, 10_000


def stand_in_size(sample: WeightedSample, combined: bool) -> int:
    """Return how many draws stand for the whole sample or, if not `combined`, for each chain."""
    chains = 1 if combined else len(sample.weight)
    return int(np.clip(kish_ess(sample.weight) / chains, _FEWEST_DRAWS, _MOST_DRAWS))


def marginal_stand_in(
    sample: WeightedSample, choice: Choice, combined: bool = True, count: int | None = None
) -> xr.Dataset:
    """Return draws in which each chosen scalar, taken alone, has its weighted distribution.

    Unlike a resample they add no noise. If not `combined`, each chain stands for its own points.
    Without a `count` of draws, a sample of equal weights stands for itself.
    """
    draws = choice.draws(sample)
    if count is None and not np.ptp(sample.weight):
        return draws
    count = count or stand_in_size(sample, combined)
    coords = sample_coords(1, count)
    if not combined:
        coords["chain"] = draws["chain"].to_numpy()
    found: dict[str, list[Array]] = {str(name): [] for name in draws}
    for element in choice.elements(sample):
        pooled = weighted_marginal(element, sample)
        parts = [pooled] if combined else chain_marginals(element, sample)
        found[element.scalar.name].append(_strata(parts, count))
    variables = {}
    for name, rows in found.items():
        array = labelled(draws[name], rows, **coords).transpose(*SAMPLE_DIMS, ...)
        is_count = draws[name].dtype.kind != "f" and not array.isnull().any()
        variables[name] = array.astype(int) if is_count else array
    return xr.Dataset(variables)


def _strata(marginals: Iterable[Marginal | None], count: int) -> Array:
    """Return, for each marginal, one value from each of `count` slices of equal probability."""
    rows = []
    for marginal in marginals:
        if marginal is None:
            rows.append(np.full(count, np.nan))
        elif marginal.step:
            rows.append(marginal.distribution.quantile((np.arange(count) + 0.5) / count))
        else:  # The mean of each slice keeps the mean of the whole, however long its tail.
            points = marginal.distribution
            moment = np.cumsum(np.r_[0.0, points.weight * (points.values - marginal.mean)])
            edges = np.linspace(0, points.total, count + 1)
            sums = np.diff(np.interp(edges, np.r_[0.0, points.cumulative], moment))
            rows.append(marginal.mean + sums * count / points.total)
    return np.array(rows)


def joint_stand_in(sample: WeightedSample, choice: Choice) -> xr.Dataset:
    """Return the chosen variables at points that are picked by weight."""
    draws = choice.draws(sample)
    if not np.ptp(sample.weight):
        return draws
    count = int(np.clip(kish_ess(sample.weight), _FEWEST_DRAWS, MAX_MARKERS))
    order = np.random.default_rng(0).permutation(sample.weight.size)
    picked = order[systematic_indices(sample.weight.ravel()[order], count, 0.5)]
    return take_draws(draws, np.sort(picked)[None])
