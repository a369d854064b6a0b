"""Turn a weighted sample into an ordinary trace."""

import numpy as np

from arviz_mcis.aliases import Array, IData, Seed
from arviz_mcis.checks.run import scalar_limit, scalars
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.weights import kish_ess, systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import check_values, fixed_groups, from_groups, take_draws, to_groups
from arviz_mcis.data.pointwise import at_points, pointwise_names
from arviz_mcis.data.weights import WeightedSample, failures
from arviz_mcis.errors import warn
from arviz_mcis.stats.groups import absence
from arviz_mcis.stats.reading import read_checked, warn_of_added
from arviz_mcis.validation import MIN_POINTS, as_count, as_generator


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
        `posterior`, each group that is known at the weighted points, and the data and prior. It
        holds no weights, so they cannot be applied twice, and no record of the run: no proposals
        or warm-up, and `sample_stats` only if the chain's own draws were weighted.

    Warns
    -----
    MCISWarning
        If a group is dropped because it was computed at other points than the weighted ones.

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
    sample = read_checked(idata)
    warn_of_added(sample, sample.unlisted.added)
    groups = to_groups(idata)
    positions = _positions(sample, count, rng)
    marks: dict[str, float | str] = {fmt.RESAMPLED_ATTR: _information(sample, positions)}
    if doubts := failures(sample.weights.checks, "summaries"):
        marks[fmt.DOUBTS_ATTR] = " ".join(doubts)
    points = sample.draws.drop_vars(sample.unlisted.dropped)
    picked = {"posterior": take_draws(points, positions).assign_attrs(marks)}
    for name in pointwise_names(groups):
        if (values := at_points(groups, name, sample)) is not None:
            picked[name] = take_draws(values, positions)
        elif name != "sample_stats":
            warn(f"`resample` drops a group. {absence(groups, name)}")
    return from_groups({**picked, **fixed_groups(groups)}, idata)


def _positions(sample: WeightedSample, count: int | None, rng: np.random.Generator) -> Array:
    """Return the flat positions ``(chain, draw)`` of the picked points."""
    weight = sample.weight
    order = np.arange(weight.size)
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
