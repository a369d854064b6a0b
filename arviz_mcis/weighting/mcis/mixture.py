"""The density of every proposal under the mixture of all recorded kernels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.mixture.callable import KernelDensity, callable_sums
from arviz_mcis.core.mixture.normal import Mapper, NormalMixture, Sums, mixture_sums
from arviz_mcis.core.student import log_sum_rows
from arviz_mcis.data.record import Mixture, Record, local_share

#: Partners of each point. More steady the error bars, and cost memory.
_PARTNERS = 2
#: The window, in autocorrelation times. A longer one leaves less bias and more noise.
_WINDOW = 2.0
#: The draws of each chain from which it is measured. More cost time.
_WINDOW_DRAWS = 20_000
#: A kernel of bounded steps can leave a point out of every distant state's reach. This floor, in
#: nats below the point's own kernel, gives the limit there in place of 0 / 0.
_LEAST_LOG_FAR = -60.0
#: Directions with a smaller share of the largest variance hold only rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Group:
    """Every so many draws of each chain, weighted by the mixture of their own kernels.

    Draw ``k`` of the ``c``-th chain has time ``c * period + k``, so no window spans two chains.
    """

    record: Record
    chains: Array
    draws: Array
    window: int

    def take(self, array: Array) -> Array:
        return array[self.chains[:, None], self.draws]

    @cached_property
    def points(self) -> Array:
        return self.take(self.record.proposal).reshape(-1, self.record.proposal.shape[2])

    @property
    def period(self) -> int:
        return len(self.draws) + self.window + 1

    @cached_property
    def times(self) -> Array:
        return (
            np.arange(len(self.chains))[:, None] * self.period + np.arange(len(self.draws))
        ).ravel()

    def components(self, centers: Array, rows: Array) -> tuple[Array, Array]:
        """Merge repeats in the chains at `rows`. Return the centres and their spans of time."""
        centers = centers[self.chains[rows, None], self.draws]
        new = np.c_[np.ones(len(rows), bool), (centers[:, 1:] != centers[:, :-1]).any(axis=2)]
        first = self.times.reshape(len(self.chains), -1)[rows][new]
        count = np.diff(np.flatnonzero(new), append=new.size)
        return centers[new], np.c_[first, first + count]

    def positions(self, times: Array) -> Array:
        """Return the flat positions in the whole record of the draws at `times`, keeping -1."""
        chain, draw = np.divmod(np.maximum(times, 0), self.period)
        flat = self.chains[chain] * self.record.proposal.shape[1] + self.draws[draw]
        return np.where(times < 0, -1, flat)


def gaussian_mixture(
    record: Record, stride: int, published: bool, mapper: Mapper, advance: Callable[[int], None]
) -> Mixture:
    """Return the mixture of a Gaussian kernel, in `stride` interleaved groups."""
    assert record.center is not None and record.scale is not None
    center, scale = record.center, record.scale
    shares = np.array([local_share(part) for part in record.global_part] or [1.0] * len(scale))
    overall = _global_log_density(record)
    if not shares.any():
        return Mixture(overall, overall, overall, None)

    def sums(group: _Group, rng: np.random.Generator) -> tuple[Sums, Array | None]:
        parts, complete = [], []
        uniform = rng.random((len(group.points), _PARTNERS))
        for rows in _equal_rows(scale[group.chains], shares[group.chains] > 0):
            centers, spans = group.components(center, rows)
            share = shares[group.chains[spans[:, 0] // group.period]]
            log_weight = np.log(share * (spans[:, 1] - spans[:, 0]))
            mixture = NormalMixture(centers, scale[group.chains[rows[0]]], log_weight, spans)
            arguments = mixture, group.points, group.times
            parts.append(mixture_sums(*arguments, group.window, uniform, mapper))
            if published:
                complete.append(mixture_sums(*arguments, 0, uniform[:, :0], mapper).far)
        advance(len(group.points))
        *by_kernel, picked = map(np.array, zip(*parts, strict=True))
        far, past, own = (np.logaddexp.reduce(each) for each in by_kernel)
        dropped = np.array([part.dropped for part in parts])
        total = log_sum_rows(dropped)
        choice = (np.exp(dropped - total).cumsum(axis=0)[:-1] < rng.random(total.size)).sum(axis=0)
        joint = Sums(far, past, own, picked[choice, np.arange(total.size)])
        return joint, log_sum_rows(np.array(complete)) if published else None

    return _assemble(record, center, stride, overall, sums)


def callable_mixture(record: Record, kernel: KernelDensity, stride: int) -> Mixture:
    """Return the mixture of any `kernel`, in `stride` interleaved groups."""
    assert record.state is not None
    state = record.state

    def sums(group: _Group, rng: np.random.Generator) -> tuple[Sums, Array | None]:
        components = group.components(state, np.arange(len(group.chains)))
        own = group.take(record.log_proposal).ravel()
        return callable_sums(
            kernel, *components, group.points, own, group.times, group.window, _PARTNERS, rng
        )

    return _assemble(record, state, stride, np.full(state.shape[:2], -np.inf), sums)


def _assemble(
    record: Record,
    centers: Array,
    stride: int,
    overall: Array,
    sums: Callable[[_Group, np.random.Generator], tuple[Sums, Array | None]],
) -> Mixture:
    """Turn each group's sums into means, and add the global part `overall`."""
    shape = record.log_density.shape
    means = np.empty((4, *shape))
    partner = np.empty((*shape, _PARTNERS), np.int32)
    window = ceil(_window(centers) / stride)
    complete = None
    # Partners only serve the error bars. A fixed seed and order of chains make those repeatable.
    rng = np.random.default_rng(0)
    chains = np.argsort(record.log_proposal.sum(axis=1), kind="stable")
    for offset in range(stride):
        group = _Group(record, chains, np.arange(offset, shape[1], stride), window)
        parts, complete = sums(group, rng)
        rows = chains[:, None], group.draws
        size, count = len(group.points), len(group.draws)
        before = np.tile(np.minimum(np.arange(count), window), len(chains))
        after = before[::-1]
        local = [
            parts.doubled - np.log(size - after + before),
            parts.dropped - np.log(size - after),
        ]
        local += [] if complete is None else [complete - np.log(size)]
        rest = group.take(overall).ravel()
        for mean, values in zip(means[1:], local, strict=False):
            mean[rows] = np.logaddexp(values, rest).reshape(-1, count)
        telescoped = _telescoped(parts, rest, size - before - after - 1, before)
        means[0][rows] = telescoped.reshape(-1, count)
        # Any kernel's global part could have made a point.
        picked = parts.picked
        anywhere = rng.random(picked.shape) < np.exp(rest - np.logaddexp(local[1], rest))[:, None]
        other = (np.arange(size)[:, None] + rng.integers(1, max(size, 2), picked.shape)) % size
        picked = np.where(anywhere, group.times[other], picked)
        partner[rows] = group.positions(picked).reshape(-1, count, _PARTNERS)
    telescoped, corrected, dropped, published = means
    return Mixture(corrected, dropped, None if complete is None else published, partner, telescoped)


def _telescoped(sums: Sums, overall: Array, far_count: Array, past_count: Array) -> Array:
    """Return the log density that makes a weight unbiased without the states after its point.

    Let R, A and q be the sums over the distant states, the recent ones and the point's own. A
    visit of the chain to the point's neighbourhood deserves the share S / (R + S) of the mass
    there, where S is its final sum. Each state gets what it adds to that share, which is
    q R / ((R + A) (R + A + q)) and needs no future. So the weight divides by
    (R + A) (R + A + q) / R, and the same expression in the numbers of states makes that a mean.
    """
    far_count = np.maximum(far_count, 1)
    with np.errstate(divide="ignore"):
        far = np.logaddexp(sums.far, overall + np.log(far_count))
        past = np.logaddexp(sums.past, overall + np.log(past_count))
    own = np.logaddexp(sums.own, overall)
    far = np.maximum(far, own + _LEAST_LOG_FAR)
    known, known_count = np.logaddexp(far, past), far_count + past_count
    log_count = np.log(known_count * (known_count + 1.0) / far_count)
    return known + np.logaddexp(known, own) - far - log_count


def _equal_rows(array: Array, wanted: Array) -> Iterator[Array]:
    """Yield the indices of each set of equal `wanted` rows."""
    sets: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(wanted):
        sets.setdefault(array[row].tobytes(), []).append(int(row))
    return map(np.array, sets.values())


def _global_log_density(record: Record) -> Array:
    """Return the mean over chains of the part of the kernel that ignores the state."""
    parts, shape = record.global_part, record.log_density.shape
    keys = [b"".join(array.tobytes() for array in part) for part in parts]
    if len(set(keys)) == 1 and not local_share(parts[0]):
        return record.log_proposal
    total = np.full(shape, -np.inf)
    for key, part in dict(zip(keys, parts, strict=True)).items():
        for row, points in zip(total, record.proposal, strict=True) if part.weight.size else ():
            np.logaddexp(row, np.log(keys.count(key) / len(keys)) + part.log_density(points), row)
    return total


def _window(centers: Array) -> int:
    """Return for how many steps the states remember a proposal."""
    chains, draws, dim = centers.shape
    some = centers[:, -_WINDOW_DRAWS:].reshape(-1, dim)
    sd = some.std(axis=0)
    # Whitening makes the window the same in any linear coordinates.
    scaled = (some - some.mean(axis=0)) / np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    kept = values > _ROUNDING * max(values[-1], 0)
    white = (scaled @ (vectors[:, kept] / np.sqrt(values[kept]))).reshape(
        chains, min(draws, _WINDOW_DRAWS), kept.sum()
    )
    white -= white.mean(axis=1, keepdims=True)
    return int(np.clip(_WINDOW * _pooled_time(white), 1, max(draws // 8, 1)))


def _pooled_time(white: Array) -> float:
    """Return the autocorrelation time of ``(chain, draw, d)``, with all coordinates pooled."""
    if not white.size:
        return 1.0
    series = white.transpose(0, 2, 1).reshape(-1, white.shape[1])
    return float(autocorrelation_time(series, split=False))


def stride_for(centers: Array, max_components: int) -> int:
    """Return the fewest interleaved groups that have at most `max_components` distinct centres."""
    chains, draws, _ = centers.shape
    label = np.zeros((chains, draws), np.int32)
    np.cumsum((centers[:, 1:] != centers[:, :-1]).any(axis=2), axis=1, out=label[:, 1:])
    low, high = 0, min(ceil(draws / max(max_components // chains, 1)), draws)
    while high - low > 1:
        stride = (low + high) // 2
        changes = (label[:, stride:] != label[:, :-stride]).sum(axis=0)
        most = chains + np.bincount(np.arange(changes.size) % stride, changes).max()
        low, high = (low, stride) if most <= max_components else (stride, high)
    return high
