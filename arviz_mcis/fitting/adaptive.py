"""Fit a proposal to the target by adaptive importance sampling.

The proposal blends several approximations, from Laplace's to a curved one. Each stage's new points
are held out from all of them, and set the shares that make the errors least. Then the
approximations are fitted again to the points of all stages.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, log_sum_rows, whiten
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.fitting.climb import Peak
from arviz_mcis.fitting.curved import fit_curved
from arviz_mcis.fitting.em import fit_student_mixture
from arviz_mcis.fitting.pool import Pool, Thinned, tempered
from arviz_mcis.samplers.chains.kernels.base import Distribution
from arviz_mcis.targets.engine import Engine, States, join

_MAX_COMPONENTS = 8
_FIT_POINTS = 3000
#: The least shares. "heavy" and "wide" bound the weights in tails that warm-up missed.
_FLOOR = {"heavy": 0.08, "wide": 0.05, "curved and heavy": 0.08}
#: Kish's ESS per point above which an early curved fit, any richer fit, or any new fit at all, are
#: not worth their time.
_FAIR, _GOOD, _PERFECT = 0.45, 0.8, 0.92


class Blend(NamedTuple):
    """A mixture of any distributions."""

    shares: Array
    parts: tuple[Distribution, ...]

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``."""
        return log_sum_rows(np.log(self.shares)[:, None] + _terms(self.parts, points))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent points."""
        sizes = rng.multinomial(count, self.shares)
        drawn = [part.sample(n, rng) for part, n in zip(self.parts, sizes, strict=True) if n]
        return rng.permutation(np.concatenate(drawn))


class Approximation:
    """What warm-up knows about the target. If `bends`, it may go beyond Student-t mixtures.

    Attributes
    ----------
    base : StudentMixture
        One component for each peak.
    efficiency : float
        Kish's ESS per point of the latest stage.
    ess : float
        Kish's ESS of all stages together.
    """

    def __init__(self, peaks: list[Peak], bends: bool) -> None:
        share = normalize(np.array([peak.log_mass for peak in peaks])) + 0.1 / len(peaks)
        self._laplace = StudentMixture(
            share / share.sum(),
            np.full(len(peaks), 100.0),
            np.concatenate([peak.state.point for peak in peaks]),
            np.array([peak.scale for peak in peaks]),
        )
        self.base = self._rich = _widened(self._laplace, 7.0, 1.0)
        self.efficiency = self.ess = self._best = 0.0
        self._reference = self._laplace.scale[share.argmax()]
        self._shares = {"laplace": 0.3, "base": 0.5, "wide": 0.2}
        self._bends, self._curved = bends, dict[str, Distribution]()
        self._pool = Pool()

    def _mixtures(self) -> dict[str, StudentMixture]:
        heavy, wide = _widened(self._rich, 4.0, 1.25), _widened(self.base, 2.0, 1.6)
        return dict(laplace=self._laplace, base=self.base, rich=self._rich, heavy=heavy, wide=wide)

    def mixture(self) -> StudentMixture:
        """Return the Student-t part of the proposal, as a distribution."""
        parts = [(part, self._shares.get(name, 0.0)) for name, part in self._mixtures().items()]
        joint = reduce(StudentMixture.joined, [p.scaled(s) for p, s in parts if s > 0.02])
        return joint.scaled(1 / joint.weight.sum())

    def proposal(self) -> Distribution:
        """Return the whole proposal."""
        shares = [self._shares[name] for name in self._curved]
        if sum(shares) < 0.25:
            return self.mixture()
        return Blend(np.array([1 - sum(shares), *shares]), (self.mixture(), *self._curved.values()))

    def learn(self, engine: Engine, count: int, rng: np.random.Generator) -> None:
        """Spend `count` evaluations on one stage."""
        proposal, dim = self.proposal(), engine.density.dim
        new = engine.evaluate(proposal.sample(count, rng))
        own = self._pool.add(new, proposal)
        if not np.isfinite(new.log_density).any():
            self.efficiency = 0.0
            return
        self.efficiency = kish_ess(normalize(new.log_density - own)) / count
        self.ess, later = kish_ess(normalize(self._pool.log_weight)), len(self._pool.stages) > 1
        reachable = self._share_out(new, own) if later or self.efficiency > 0.3 else 0.0
        if reachable > _PERFECT:
            return
        thinned = self._pool.thinned(_FIT_POINTS * (1 + dim // 15), 30 + 5 * dim, rng)
        self._refit(thinned.points, thinned.weight)
        if reachable < _GOOD or self._rich.weight.size > self.base.weight.size:
            self._enrich(thinned, rng)
        else:
            self._rich = self.base
        self._best = max(self._best, reachable)
        bar = _GOOD if len(self._pool.stages) > 2 else _FAIR
        if self._bends and later and (self._curved or self._best < bar):
            self._bend(self._pool.thinned(_FIT_POINTS, 200 + 10 * dim, rng))

    def _share_out(self, new: States, log_proposal: Array) -> float:
        """Set the shares that minimise the error of means. Return their Kish's ESS per point."""
        parts = {**self._mixtures(), **self._curved}
        ratio = np.exp(np.clip(_terms(tuple(parts.values()), new.point) - log_proposal, -100, 100))
        weight = tempered(new.log_density - log_proposal, len(log_proposal) / 20)
        stake = weight**2 * (0.3 + _standard_squares(new.point, weight).mean(axis=1))
        floor = np.array([_FLOOR.get(name, 0.0) for name in parts])
        free = np.full(len(parts), (1 - floor.sum()) / len(parts))
        for _ in range(30):
            free = free * np.sqrt(ratio @ (stake / ((free + floor) @ ratio) ** 2))
            free *= (1 - floor.sum()) / free.sum()
        self._shares = dict(zip(parts, free + floor, strict=True))
        reachable = 1 / (weight**2 @ (1 / ((free + floor) @ ratio))) / weight.size
        return min(float(reachable), 3 * self.efficiency)

    def _favour(self, shares: dict[str, float]) -> None:
        """Give a new fit some share before any stage has judged it."""
        left = 1 - sum(shares.values())
        names = {**self._shares, **shares}
        self._shares = {n: left * self._shares.get(n, 0.0) + shares.get(n, 0.0) for n in names}

    def restart(self, points: Array, weight: Array, time: float) -> None:
        """Fit to a chain's states with autocorrelation time `time`, in place of the stages."""
        self._refit(points, weight, time)
        self._rich, self._curved = self.base, {}
        self._shares = {"base": 0.6, "heavy": 0.3, "wide": 0.1}

    def _refit(self, points: Array, weight: Array, time: float = 1.0) -> None:
        self.base = fit_student_mixture(points, weight, self.base, self._reference, 2, time)
        main = self.base.scale[self.base.weight.argmax()]
        spread = np.linalg.svd(whiten(main.T, np.zeros(1), self._reference), compute_uv=False)
        if spread[0] > 4 * spread[-1]:
            self._reference = main  # Shrinking towards so wrong a shape would only hold us back.

    def _enrich(self, thinned: Thinned, rng: np.random.Generator) -> None:
        """Fit as many components as the points support, adding them where the fit is too thin."""
        (points, log_density, _), weight = thinned, thinned.weight
        dim, peaks, ess = points.shape[1], self.base.weight.size, kish_ess(weight)
        wanted = min(int(ess / (20 + dim * (dim + 3) / 2)), _MAX_COMPONENTS + peaks - 1)
        start = self._rich if self._rich.weight.size > peaks else self.base
        if ess < 40 + 6 * dim:
            self._rich = start
            return
        main = self.base.scale[self.base.weight.argmax()]
        thinness = log_density - start.log_density(points)
        seeds = max(min(wanted - start.weight.size, 3), 0)
        for seed in rng.choice(points, seeds, p=tempered(np.log(weight) + thinness, 2 * seeds)):
            start = start.joined(
                StudentMixture(np.r_[0.3], np.r_[10.0], seed[None], 0.8 * main[None])
            )
        # Errors come from the tails and from thin places, so the fit leans towards both.
        remote = np.sqrt((_standard_squares(points, weight) ** 2).mean(axis=1))
        weight = tempered(np.log(weight) + 0.7 * np.log(0.3 + remote) + 0.2 * thinness, 30)
        self._rich = fit_student_mixture(points, weight, start, main, 5)
        self._favour({"rich": 0.18, "heavy": 0.09, "wide": 0.03})

    def _bend(self, thinned: Thinned) -> None:
        if kish_ess(thinned.weight) > 50:
            share = 0.05 if self._curved else 0.2
            self._curved = dict(
                zip(("curved", "curved and heavy"), fit_curved(thinned), strict=True)
            )
            self._favour(dict.fromkeys(self._curved, share))

    def draw_states(self, peaks: list[Peak], homes: Array, rng: np.random.Generator) -> States:
        """Return a rough posterior draw for each chain, on the peak that `homes` gives it."""
        states = [peaks[home].state._replace(gradient=None) for home in homes]
        if self._pool.stages:
            pool = self._pool.states
            nearest = self._laplace.log_terms(self._laplace.distances(pool.point)).argmax(axis=0)
            for chain, home in enumerate(homes):
                own = np.where(nearest == home, self._pool.log_weight, -np.inf)
                if np.isfinite(own).any():
                    states[chain] = pool.take(rng.choice(len(own), 1, p=tempered(own, 20)))
        joined: States = join(states)
        return joined


def _terms(parts: tuple[Distribution, ...], points: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.fmax(np.array([part.log_density(points) for part in parts]), -np.inf)


def _standard_squares(points: Array, weight: Array) -> Array:
    squares = (points - weight @ points) ** 2
    return np.minimum(squares / (weight @ squares + 1e-300), 1e6)


def _widened(mixture: StudentMixture, df: float, factor: float) -> StudentMixture:
    return mixture._replace(df=np.minimum(mixture.df, df), scale=mixture.scale * factor)
