"""Choose and fit the surrogate that predicts held-out draws best."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.fitting.autoregression import fit_autoregression, promising_orders
from arviz_mcis.fitting.clusters import fit_clusters, k_means
from arviz_mcis.fitting.margins import fit_margins
from arviz_mcis.fitting.normal_fit import MIN_SD, fit_normal, match_density
from arviz_mcis.fitting.surrogate import Layer, Standardize, Surrogate, transport

#: The search stops once the log ratio of target and surrogate has a variance below the first,
#: and skips its dearer steps below the second. The evidence benchmark shows a change.
_GOOD_ENOUGH = 0.01
_FAIR = 0.05
#: The numbers of components to try, while doubling them gains this many nats.
_CLUSTERS = np.array([1, 2, 4, 8, 16])
_LEAST_GAIN = 0.01
#: Held-out log ratios are clipped by the width of this central range: a bridge bounds them too.
_CENTRAL = (0.1, 0.5, 0.9)
_FAILED = 1e100
#: Widening by this over the root of the dimension costs no precision that matters, and keeps the
#: error of a perfect fit a Monte Carlo error, not one of rounding.
_WIDENING = 0.01
_COLLAPSES = (np.linalg.LinAlgError, ValueError)


class Training(NamedTuple):
    """Points ``(n, d)`` in the order of time, with their log density and chain ``(n,)``.

    `time` is their autocorrelation time.
    """

    points: Array
    log_density: Array
    chain: Array
    time: float

    def take(self, rows: slice | Array) -> "Training":
        """Return some of the points."""
        return Training(self.points[rows], self.log_density[rows], self.chain[rows], self.time)

    def through(self, layers: tuple[Layer, ...]) -> "Training":
        """Return the same sample and density in the coordinates that `layers` lead to."""
        points, log_jacobian = transport(layers, self.points)
        return self._replace(points=points, log_density=self.log_density - log_jacobian)


_FitLayers = Callable[[Training], tuple[Layer, ...]]
_FitBase = Callable[[Training], StudentMixture]


class _Trial(NamedTuple):
    """A way to fit, and the log ratio of target and fit that it left at the held-out points."""

    frame: "_Frame"
    fit_base: _FitBase
    base: StudentMixture
    residual: Array


class _Frame:
    """The fitting and the held-out points in the coordinates that one fit of layers gives."""

    def __init__(self, fit_layers: _FitLayers, fitting: Training, held_out: Training) -> None:
        layers = fit_layers(fitting)
        self.fit_layers, self.layers = fit_layers, layers
        self.fitting, self.held_out = fitting.through(layers), held_out.through(layers)

    def judge(self, fit_base: _FitBase, base: StudentMixture | None = None) -> _Trial:
        base = fit_base(self.fitting) if base is None else base
        residual = self.held_out.log_density - base.log_density(self.held_out.points)
        low, middle, high = np.quantile(residual, _CENTRAL)
        reach = 5 + 3 * (high - low)
        return _Trial(self, fit_base, base, np.clip(residual, middle - reach, middle + reach))

    def with_matched(self, fit_base: _FitBase, base: StudentMixture | None = None) -> list[_Trial]:
        base = fit_base(self.fitting) if base is None else base
        matched = match_density(base, self.fitting.points, self.fitting.log_density)
        return [self.judge(fit_base, base), self.judge(partial(_matched, fit_base), matched)]


def fit_surrogate(
    data: Training, rng: np.random.Generator, slack: float = 0.0, noise: float = 0.0
) -> Surrogate:
    """Fit a surrogate to `data`, in the way that does best on its last quarter.

    Where the points may not follow the density, a fit that suits the density may predict them worse
    than another by `slack` nats. The log ratio keeps a variance of `noise` under any fit.
    """
    first = Standardize.of(data.points)
    data = data.through((first,))
    cut = 3 * len(data.points) // 4
    frame = partial(_Frame, fitting=data.take(np.s_[:cut]), held_out=data.take(np.s_[cut:]))
    plain = frame(lambda _: ())
    trials = plain.with_matched(_normal)
    # Repeats of one stuck draw can make a flexible fit collapse. The sound fits then stand.
    with np.errstate(all="ignore"):
        with suppress(*_COLLAPSES):
            _search(trials, frame, data, int(rng.integers(2**32)), slack, noise)
        winner = _best(trials, data.time, slack)
        layers, base = winner.frame.layers, winner.base
        with suppress(*_COLLAPSES):
            layers, base = _fitted_to_all(winner, data, cut) or (layers, base)
    base = base.widened(np.inf, 1 + _WIDENING / np.sqrt(data.points.shape[1]))
    uphill = (data.log_density - data.log_density.mean()) @ transport(layers, data.points)[0]
    return Surrogate.of(base, (first, *layers), uphill)


def _search(
    trials: list[_Trial],
    frame: Callable[..., _Frame],
    data: Training,
    seed: int,
    slack: float,
    noise: float,
) -> None:
    """Add ever more flexible fits to the normal `trials`, until one is good enough."""

    def best() -> Array:
        return _best(trials, data.time, slack).residual

    if not best().var() > _GOOD_ENOUGH + noise:
        return
    plain, orders = trials[0].frame, promising_orders(data.points, data.time)
    if _chain_means(data)[0].std(axis=0).max() > 1:
        trials += plain.with_matched(partial(_chain_clusters, seed))
    flows = [frame(partial(_flow, order, False)).judge(_normal) for order in orders]
    order = orders[int(np.nanargmin([flow.residual.mean() for flow in flows]))]
    trials += flows
    if best().var() > _FAIR + noise and fit_margins(data.points, data.time).columns.size:
        flows.append(frame(partial(_flow, order, True)).judge(_normal))
    curved = _best(flows, data.time, 0.0).frame
    trials += curved.with_matched(_normal)
    for each, goal in ((plain, _GOOD_ENOUGH), (curved, _FAIR)):
        if best().var() > goal + noise:
            trials += _cluster_trials(each, seed, best().mean())


def _fitted_to_all(
    winner: _Trial, data: Training, cut: int
) -> tuple[tuple[Layer, ...], StudentMixture] | None:
    """Fit again with the held-out points, unless that turns out far worse even for them."""
    layers = winner.frame.fit_layers(data)
    mapped = data.through(layers)
    base, last = winner.fit_base(mapped), mapped.take(np.s_[cut:])
    loss = np.median(last.log_density - base.log_density(last.points) - winner.residual)
    return (layers, base) if loss < 1 else None


def _best(trials: list[_Trial], time: float, slack: float) -> _Trial:
    """Of the trials whose log score is about the best, return that with the steadiest ratio.

    The score alone is noisy, and the ratio alone overlooks mass put where there are no points.
    """
    residuals = np.array([trial.residual for trial in trials])
    residuals[~np.isfinite(residuals).all(axis=1)] = _FAILED * np.arange(1, residuals.shape[1] + 1)
    behind = residuals - residuals[residuals.mean(axis=1).argmin()]
    noise = behind.std(axis=1) * np.sqrt(time / behind.shape[1])
    loss = np.where(behind.mean(axis=1) > 2 * noise + slack, np.inf, residuals.var(axis=1))
    return trials[int(loss.argmin())]


def _flow(order: Array, margins_first: bool, data: Training) -> tuple[Layer, ...]:
    layers: tuple[Layer, ...] = (fit_margins(data.points, data.time),) if margins_first else ()
    points = transport(layers, data.points)[0]
    regression = fit_autoregression(points, order, data.time)
    return (*layers, regression, fit_margins(regression.forward(points)[0], data.time))


def _normal(data: Training) -> StudentMixture:
    return fit_normal(data.points)


def _matched(fit_base: _FitBase, data: Training) -> StudentMixture:
    return match_density(fit_base(data), data.points, data.log_density)


def _clusters(count: int, seed: int, data: Training) -> StudentMixture:
    labels = k_means(data.points, count, seed)
    return fit_clusters(data.points, labels, data.time)


def _chain_means(data: Training) -> tuple[Array, Array]:
    """Return each chain's mean in units of the spread within chains, and each point's row there."""
    rows = np.unique(data.chain, return_inverse=True)[1]
    means = np.array([data.points[rows == row].mean(axis=0) for row in range(rows.max() + 1)])
    return means / ((data.points - means[rows]).std(axis=0) + MIN_SD), rows


def _chain_clusters(seed: int, data: Training) -> StudentMixture:
    means, rows = _chain_means(data)
    labels = k_means(means, min(len(means), 8), seed)
    return fit_clusters(data.points, labels[rows], data.time)


def _cluster_trials(frame: _Frame, seed: int, rival: float) -> list[_Trial]:
    """Try ever more components while their gains promise to beat the score of a `rival`."""
    count, dim = frame.fitting.points.shape
    trials = []
    scores: list[float] = []
    for size in _CLUSTERS[: 1 + (count / (4 * dim + 20) >= _CLUSTERS[1:]).sum()]:
        trials.append(frame.judge(partial(_clusters, size, seed)))
        scores.append(trials[-1].residual.mean())
        if size > 1:
            gain = scores[-2] - scores[-1]
            # In few dimensions, two components may gain nothing where four gain much.
            patient = size == 2 and dim <= 4 and trials[-1].residual.var() > 2 * _FAIR
            if not patient and (gain < _LEAST_GAIN or scores[-1] - 4 * gain > rival):
                break
    best = int(np.argmin(scores))
    base = trials[best].base
    if best and scores[best] < rival + _FAIR + base.weight.size * dim**2 / count:
        trials += frame.with_matched(trials[best].fit_base, base)
    return trials
