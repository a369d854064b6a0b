"""A trace's draws in unconstrained space, with the model's density at them."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of
from arviz_mcis.errors import InputError
from arviz_mcis.fitting import noise
from arviz_mcis.fitting.surrogate_fit import Training
from arviz_mcis.runtime.progress import Bar
from arviz_mcis.targets.engine import Engine
from arviz_mcis.validation import check_size
from arviz_mcis.weighting.request import Request

MIN_DRAWS = 40
#: A trace is thinned to at most the second number of draws, and never below the first.
_KEPT = (4_000, 40_000)
#: More draws make a fit slower, and hardly better.
_MAX_TRAINING = 5_000
#: The share of draws that rounding may put outside the support, and that an approximation may.
_MAX_OUTSIDE, _MAX_APPROXIMATE_OUTSIDE = 0.01, 0.9
#: The quantile of the log density whose distance from the median measures its spread.
_LOW = 0.1


@dataclass(frozen=True)
class Trace:
    """The draws that "lais" uses.

    Attributes
    ----------
    points : (chain, draw, d) array
    log_density : (chain, draw) array
        Finite.
    stored_log_density : (chain, draw) array or None
        What the sampler stored for the same draws.
    n_evaluations : int
        The distinct draws, at which the model was evaluated again, and the repeats of one.
    noise : float
        The standard deviation of the log density at one draw, if the model is random.
    """

    points: Array
    log_density: Array
    stored_log_density: Array | None
    n_evaluations: int
    noise: float = 0.0

    def halves(self, values: Array) -> Array:
        """Split `values` ``(chain, draw, ...)`` into ``(half, chain, draw, ...)``."""
        half = values.shape[1] // 2
        return np.stack([values[:, :half], values[:, -half:]])

    @cached_property
    def times(self) -> Array:
        """Autocorrelation times of some coordinates and of the log density."""
        return np.r_[_times(self.points), _times(self.log_density[..., None])]

    @cached_property
    def settled(self) -> Array:
        """Which draws are not warm-up, which lies far below where its chain ends up."""
        late = self.log_density[:, self.log_density.shape[1] // 2 :]
        low, middle = np.quantile(late, [_LOW, 1 / 2], axis=1, keepdims=True)
        return self.log_density > middle - 8 * (middle - low) - 10

    def training(self, half: int) -> Training:
        """Return the draws of one `half` that a surrogate for the other is fitted to."""
        chains, draws = self.log_density.shape
        # Draws next to the other half would give some of it away.
        gap = int(min(self.times.max() - 1, draws // 10))
        stride = ceil(chains * (draws // 2) / _MAX_TRAINING)
        kept = np.arange(0, draws // 2 - max(gap, 0), stride)
        kept = draws - 1 - kept if half else kept
        log_density = self.log_density[:, kept].T
        settled = self.settled[:, kept].T
        if settled.sum() < MIN_DRAWS // 2:
            settled[:] = True
        return Training(
            self.points[:, kept].transpose(1, 0, 2)[settled],
            log_density[settled],
            np.broadcast_to(np.arange(chains), settled.shape)[settled],
            max(float(self.times.mean()) / stride, 1.0),
        )


def _times(points: Array) -> Array:
    series = np.moveaxis(points[:, -20_000:, :: ceil(points.shape[2] / 32)], 2, 0)
    return autocorrelation_time(series - series.mean(axis=2, keepdims=True), split=False)


def read_trace(request: Request, engine: Engine, bar: Bar, approximate: bool) -> Trace:
    """Thin the trace as far as costs nothing, and evaluate it.

    `approximate` draws may lie outside the support.
    """
    posterior = draws_of(request.groups, "posterior")
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    if size < MIN_DRAWS:
        raise InputError(
            f"Too few draws: got {size}, and a fit needs at least {MIN_DRAWS}. Sample for longer."
        )
    request.refuse_flat_chain()
    check_size(size, request.density.dim)
    points = request.density.unconstrain(posterior)
    _check_varies(points)
    stride = ceil(size / max(_KEPT[1], request.draws or 0))
    if size >= 2 * _KEPT[0] and np.isfinite(points).all():
        stride = max(stride, min(int(_times(points).min() / 4), size // _KEPT[0]))
    groups = _thinned(request.groups, stride)
    points = points[:, ::stride]
    log_density, cost = _evaluate_distinct(engine, bar, points)
    log_density = log_density.reshape(points.shape[:2])
    stored = _stored_log_density(groups, log_density.shape)
    rows = _inside(log_density, approximate)
    if points.shape[1] < 8:  # Particles, or the last steps of many walkers.
        rows = rows.reshape(1, -1)
    points = points.reshape(-1, points.shape[2])[rows]
    spread, repeats = _noise(engine, points[-1, -1:], log_density.ravel()[rows[-1, -1]])
    return Trace(
        points,
        log_density.ravel()[rows],
        None if stored is None else stored.ravel()[rows],
        cost + repeats,
        spread,
    )


def _noise(engine: Engine, point: Array, log_density: Array) -> tuple[float, int]:
    """Return the standard deviation of the `log_density` at `point`, and the cost of finding it."""
    points = point + noise.repeats(point)
    values = engine.evaluate(points[:1]).log_density
    if noise.agree(values, log_density):
        return 0.0, 1
    values = np.r_[values, engine.evaluate(points[1:]).log_density]
    # An estimated likelihood may be zero, which has no logarithm.
    spread = float(values.std(ddof=1)) if np.isfinite(values).all() else 1.0
    return spread, len(points)


def _check_varies(points: Array) -> None:
    """Refuse a parameter that no chain ever changed: nothing then tells its scale."""
    spread = np.ptp(points, axis=1 if points.shape[1] >= 8 else (0, 1), keepdims=True).max(axis=0)
    if (fixed := np.flatnonzero(spread == 0)).size:
        raise InputError(
            f"Of the model's {points.shape[2]} free values, those at positions {fixed.tolist()} "
            "never moved in any chain. Sample again with a smaller step size, or take constants "
            "out of the model's parameters."
        )


def _thinned(groups: Groups, stride: int) -> Groups:
    return {
        name: group.isel(draw=np.s_[::stride]) if "draw" in group.dims else group
        for name, group in groups.items()
    }


def _evaluate_distinct(engine: Engine, bar: Bar, points: Array) -> tuple[Array, int]:
    """Evaluate `points` ``(chain, draw, d)``, each run of repeats once. Count the evaluations."""
    flat = points.reshape(-1, points.shape[2])
    new = np.r_[True, (flat[1:] != flat[:-1]).any(axis=1)]
    distinct = flat[new]
    finite = np.isfinite(distinct).all(axis=1)
    log_density = np.full(len(distinct), -np.inf)
    bar.phase("Evaluating the draws", int(finite.sum()))
    log_density[finite] = engine.evaluate(distinct[finite], keep_nan=True).log_density
    return log_density[new.cumsum() - 1], int(finite.sum())


def _inside(log_density: Array, approximate: bool) -> Array:
    """Return the flat position of each draw, or of the last one before it inside the support."""
    inside = np.isfinite(log_density).ravel()
    if 1 - inside.mean() > (_MAX_APPROXIMATE_OUTSIDE if approximate else _MAX_OUTSIDE):
        raise InputError(
            f"The model gives {int((~inside).sum())} of {inside.size} draws a log density of -inf "
            "or NaN, so the trace does not match the model, or holds NaN. Pass the model that was "
            "sampled, with its parameters in the same order and on the same scale, and drop any "
            "warm-up or padding."
        )
    rows = np.where(inside, np.arange(inside.size), inside.argmax())
    return np.maximum.accumulate(rows).reshape(log_density.shape)


def _stored_log_density(groups: Groups, shape: tuple[int, ...]) -> Array | None:
    stats = groups.get("sample_stats", xr.Dataset())
    for name in ("lp", "logp"):
        if name in stats and set(stats[name].dims) == set(SAMPLE_DIMS):
            values = stats[name].transpose(*SAMPLE_DIMS)
            if values.shape == shape and np.array_equal(values.draw, groups["posterior"].draw):
                return values.to_numpy().astype(np.float64)
    return None
