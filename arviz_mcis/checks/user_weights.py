"""Whether the mean of weights that a user brings is an evidence.

It is for proper weights: the unnormalised posterior over the normalised density that each point was
drawn from. A user can say that they are. Otherwise the points must show every mark of a plain
importance sample: a free scale, an order that means nothing, and the shape of one distribution.
"""

import numpy as np
from scipy import spatial, special, stats

from arviz_mcis.aliases import Array
from arviz_mcis.checks.origin import ORIGIN
from arviz_mcis.core.ordering import shows_dependence
from arviz_mcis.data.weights import Check

#: A sum or mean this close to 1 was made so. It allows for float32 and for digits lost in a file.
_NORMALISED = 1e-5
#: The same for the largest weight, which division leaves exact and a proper one can come near.
_EXACT = 1e-9
#: Above this, floats are too often whole numbers by chance.
_LARGEST_COUNT = 10**6
#: Points and coordinates from which the cloud's shape is judged. More cost time and tell no more.
_MOST_POINTS = 2000
_MOST_COORDINATES = 20
#: No nested run is shorter, and the shape of fewer points is noise.
_FEWEST_POINTS = 200
#: The density at a point is measured by the distance to its nearest one in this many points.
_NEIGHBOUR_SHARE = 150
_FEWEST_NEIGHBOURS = 8
#: A cloud is layered if its log density varies this much more than a normal sample's does.
#: Nested samplers give over 2; uniform and normal samples at most 1.2.
_LAYERED_SPREAD = 1.6
#: It must also end abruptly, where the prior does. Student-t, gamma and log-normal samples vary as
#: much, but thin out slowly. Each row has three quantiles of the distance, and the ratio of their
#: upper gap to their lower one that parts the two kinds. The first row spans a whole run, and the
#: second the outer points of one that spent most of its effort on the posterior.
_WINDOWS = (((0.25, 0.75, 0.99), 1.35), ((0.8, 0.93, 0.995), 0.9))

_PROPER = "the unnormalised posterior over the normalised density that its point was drawn from"
_DOUBT = "The weights do not seem to carry the evidence."
_OWN_VALUE = "Use your sampler's own value, which `from_nested` reads."
_DECLARE = f"Only if you computed each weight yourself, as {_PROPER}, pass `proper=True`."

#: What stands with every mean weight that is reported as reliable.
MEANING = (
    f"This is the log of the mean weight. It is the evidence only if each weight is {_PROPER}."
)


def origin_check(
    values: Array, log_weight: Array, *, proper: bool | None, is_sorted: bool, is_chain: bool
) -> Check:
    """Judge whether the mean weight is the evidence.

    Parameters
    ----------
    values : (scalar, chain, draw) array
        Coordinates of the points.
    log_weight : (chain, draw) array
    proper : bool or None
        What the user said of the weights, if anything.
    is_sorted : bool
        Whether the points have the order of nested sampling.
    is_chain : bool
        Whether they came as the posterior of a trace, or from walkers.
    """
    if proper is False:
        return ORIGIN.failed(reason=f"The weights were declared not to be proper. {_OWN_VALUE}")
    is_equal = np.ptp(log_weight) == 0
    if not is_equal and _is_normalised(log_weight):
        return ORIGIN.failed(reason=f"{_DOUBT} They were normalised. {_OWN_VALUE}")
    if proper:
        return ORIGIN.passed(reason="The weights were declared to be proper importance weights.")
    if is_equal:
        cause = f"They are all equal. {_OWN_VALUE}"
    elif _are_counts(log_weight):
        cause = f"They are counts. {_OWN_VALUE}"
    elif is_sorted:
        cause = f"They are sorted, as in nested sampling, where it is their sum. {_OWN_VALUE}"
    elif _is_layered(values.reshape(len(values), log_weight.size).T):
        cause = (
            "The points crowd in on the posterior layer by layer, as in nested sampling, where it "
            f"is their sum. {_OWN_VALUE} {_DECLARE}"
        )
    elif is_chain or _is_ordered(values, log_weight):
        cause = (
            "The points are a chain, or come in stages. If they are draws of another posterior, "
            f"the mean weight is at best a ratio of two evidences. {_DECLARE}"
        )
    else:
        return ORIGIN.passed(
            reason="The points are in random order, have the shape of draws from one "
            "distribution, and their weights were not normalised."
        )
    return ORIGIN.failed(reason=f"{_DOUBT} {cause}")


def _is_normalised(log_weight: Array) -> bool:
    """Whether the sum, the mean or the largest of the weights is 1."""
    log_sum = special.logsumexp(log_weight)
    log_mean = log_sum - np.log(log_weight.size)
    return bool(min(abs(log_sum), abs(log_mean)) < _NORMALISED or abs(log_weight.max()) < _EXACT)


def _are_counts(log_weight: Array) -> bool:
    if not 0 <= log_weight.max() < np.log(_LARGEST_COUNT):
        return False
    weight = np.exp(log_weight)
    return bool(np.allclose(weight, weight.round(), rtol=_EXACT, atol=0))


def _is_ordered(values: Array, log_weight: Array) -> bool:
    """Whether the order of the points or of their weights means something."""
    ranks = stats.rankdata(log_weight).reshape(1, *log_weight.shape)
    return shows_dependence(np.concatenate([values, ranks]))


def _is_layered(points: Array) -> bool:
    """Whether `points` ``(n, d)``, in any order, crowd in on one region as a nested sampler's do.

    Such a sampler leaves equally many points in each e-fold of the prior's volume. So the log of
    their density is spread evenly over a wide range, and has no tail.
    """
    rng = np.random.default_rng(0)
    points = np.unique(points[np.isfinite(points).all(axis=1), :_MOST_COORDINATES], axis=0)
    if len(points) < _FEWEST_POINTS:
        return False
    points = rng.permutation(points)[:_MOST_POINTS]
    width = stats.iqr(points, axis=0)
    points = points[:, width > 0] / width[width > 0]
    if not points.size:
        return False
    ours = _log_distances(points)
    normal = _log_distances(rng.standard_normal(points.shape))
    for levels, longest_tail in _WINDOWS:
        spread, tail = np.diff(np.quantile(ours, levels))
        normal_spread, _ = np.diff(np.quantile(normal, levels))
        if spread > _LAYERED_SPREAD * normal_spread and tail < longest_tail * spread:
            return True
    return False


def _log_distances(points: Array) -> Array:
    """Return the log distance from each point to its near neighbours."""
    neighbour = max(len(points) // _NEIGHBOUR_SHARE, _FEWEST_NEIGHBOURS) + 1
    distance = spatial.KDTree(points).query(points, [neighbour])[0].ravel()
    return np.log(distance.clip(np.finfo(float).tiny))
