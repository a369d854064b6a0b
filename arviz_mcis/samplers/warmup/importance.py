"""Fit a proposal to the target by adaptive importance sampling (Cornuet et al. 2012).

The proposal blends several approximations, from Laplace's to a many-component mixture. Each
stage's new points are held out from all of them, and set the shares that make the weights most
even. Then the approximations are fitted again to the points of all stages.
"""

from functools import reduce

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.em import fit_student_mixture
from arviz_mcis.core.student import StudentMixture, log_sum_rows, whiten
from arviz_mcis.core.weights import kish_ess, normalize, systematic_indices
from arviz_mcis.samplers.engine import Engine, States, join
from arviz_mcis.samplers.warmup.climb import Peak

_MAX_COMPONENTS = 8
_FIT_POINTS = 3000
#: The least shares. The last two bound the weights in tails that warm-up missed.
_FLOOR = np.array([0.0, 0.0, 0.0, 0.08, 0.05])
#: Kish's ESS per point above which more components, and any new fit, are not worth their time.
_GOOD, _PERFECT = 0.8, 0.92


class Approximation:
    """What warm-up knows about the target.

    Attributes
    ----------
    base : StudentMixture
        One component for each peak.
    efficiency : float
        Kish's ESS per point of the latest stage.
    ess : float
        Kish's ESS of all stages together.
    """

    def __init__(self, peaks: list[Peak]) -> None:
        share = normalize(np.array([peak.log_mass for peak in peaks])) + 0.1 / len(peaks)
        self._laplace = StudentMixture(
            share / share.sum(),
            np.full(len(peaks), 100.0),
            np.concatenate([peak.state.point for peak in peaks]),
            np.array([peak.scale for peak in peaks]),
        )
        self.base = self._rich = _widened(self._laplace, 7.0, 1.0)
        self.efficiency = self.ess = 0.0
        self._reference = self._laplace.scale[share.argmax()]
        #: Of Laplace's approximation, `base`, the rich mixture, its heavy tails, and the wide one.
        self._shares = np.array([0.3, 0.5, 0.0, 0.0, 0.2])
        self._stages: list[tuple[int, StudentMixture]] = []
        self._pool: States | None = None
        self._log_mixture = np.empty(0)

    def _parts(self) -> list[StudentMixture]:
        heavy, wide = _widened(self._rich, 4.0, 1.25), _widened(self.base, 2.0, 1.6)
        return [self._laplace, self.base, self._rich, heavy, wide]

    def proposal(self) -> StudentMixture:
        """Return the blend."""
        shares = np.where(self._shares > 0.02, self._shares, 0.0)
        parts = zip(self._parts(), shares / shares.sum(), strict=True)
        return reduce(StudentMixture.joined, [part.scaled(share) for part, share in parts if share])

    def learn(self, engine: Engine, count: int, rng: np.random.Generator) -> None:
        """Spend `count` evaluations on one stage."""
        proposal = self.proposal()
        new = engine.evaluate(proposal.sample(count, rng))
        own = self._add_stage(new, proposal)
        assert self._pool is not None
        if not np.isfinite(new.log_density).any():
            self.efficiency = 0.0
            return
        dim = new.point.shape[1]
        self.efficiency = kish_ess(normalize(new.log_density - own)) / count
        log_weight = self._pool.log_density - self._log_mixture
        self.ess = kish_ess(normalize(log_weight))
        reachable = (
            self._share_out(new, own) if len(self._stages) > 1 or self.efficiency > 0.3 else 0
        )
        if reachable > _PERFECT:
            return
        weight = _tempered(log_weight, min(30 + 5 * dim, len(log_weight) / 8))
        rows, repeats = np.unique(
            systematic_indices(weight, _FIT_POINTS * (1 + dim // 15), rng.random()),
            return_counts=True,
        )
        points, weight = self._pool.point[rows], repeats / repeats.sum()
        self._refit(points, weight)
        if reachable < _GOOD or self._rich.weight.size > self.base.weight.size:
            self._enrich(points, weight, self._pool.log_density[rows], rng)
        else:
            self._rich = self.base

    def _share_out(self, new: States, log_proposal: Array) -> float:
        """Set the shares that minimise the error of means. Return their Kish's ESS per point."""
        terms = np.array([part.log_density(new.point) for part in self._parts()])
        ratio = np.exp(np.clip(terms - log_proposal, -100, 100))
        weight = _tempered(new.log_density - log_proposal, len(log_proposal) / 20)
        stake = weight**2 * (0.3 + _standard_squares(new.point, weight).mean(axis=1))
        free = np.full(len(terms), (1 - _FLOOR.sum()) / len(terms))
        for _ in range(30):
            free = free * np.sqrt(ratio @ (stake / ((free + _FLOOR) @ ratio) ** 2))
            free *= (1 - _FLOOR.sum()) / free.sum()
        self._shares = free + _FLOOR
        return min(
            float(1 / (weight**2 @ (1 / (self._shares @ ratio))) / weight.size), 3 * self.efficiency
        )

    def _add_stage(self, new: States, proposal: StudentMixture) -> Array:
        """Pool `new` with the earlier points, and return its own proposal density."""
        count, own = len(new.point), proposal.log_density(new.point)
        earlier = [np.log(size) + old.log_density(new.point) for size, old in self._stages]
        if self._pool is not None:
            again = np.log(count) + proposal.log_density(self._pool.point)
            self._log_mixture = np.logaddexp(self._log_mixture, again)
        added = log_sum_rows(np.array([np.log(count) + own, *earlier]))
        self._log_mixture = np.r_[self._log_mixture, added]
        self._pool = new if self._pool is None else join([self._pool, new])
        self._stages.append((count, proposal))
        return own

    def restart(self, points: Array, weight: Array, time: float) -> None:
        """Fit to a chain's states with autocorrelation time `time`, in place of the stages."""
        self._refit(points, weight, time)
        self._rich, self._shares = self.base, np.array([0.0, 0.6, 0.0, 0.3, 0.1])

    def _refit(self, points: Array, weight: Array, time: float = 1.0) -> None:
        self.base = fit_student_mixture(points, weight, self.base, self._reference, 2, time)
        main = self.base.scale[self.base.weight.argmax()]
        spread = np.linalg.svd(whiten(main.T, np.zeros(1), self._reference), compute_uv=False)
        if spread[0] > 4 * spread[-1]:
            self._reference = main  # Shrinking towards so wrong a shape would only hold us back.

    def _enrich(
        self, points: Array, weight: Array, log_density: Array, rng: np.random.Generator
    ) -> None:
        """Fit as many components as the points support, adding them where the fit is too thin."""
        dim, peaks = points.shape[1], self.base.weight.size
        wanted = min(
            int(kish_ess(weight) / (20 + dim * (dim + 3) / 2)), _MAX_COMPONENTS + peaks - 1
        )
        start = self._rich if self._rich.weight.size > peaks else self.base
        if kish_ess(weight) < 40 + 6 * dim:
            self._rich = start
            return
        main = self.base.scale[self.base.weight.argmax()]
        for _ in range(min(wanted - start.weight.size, 3)):
            thin = normalize(np.log(weight) + log_density - start.log_density(points))
            seed = points[rng.choice(len(points), 1, p=thin)]
            start = start.joined(StudentMixture(np.r_[0.3], np.r_[10.0], seed, 0.8 * main[None]))
        # Errors come from the tails and from thin places, so the fit leans towards both.
        remote = np.sqrt((_standard_squares(points, weight) ** 2).mean(axis=1))
        lean = 0.7 * np.log(0.3 + remote) + 0.2 * (log_density - self._rich.log_density(points))
        self._rich = fit_student_mixture(
            points, _tempered(np.log(weight) + lean, 30), start, main, 5
        )
        self._shares = 0.7 * self._shares + 0.3 * np.array([0, 0, 0.6, 0.3, 0.1])

    def draw_states(self, peaks: list[Peak], homes: Array, rng: np.random.Generator) -> States:
        """Return a rough posterior draw for each chain, on the peak that `homes` gives it."""
        states = [peaks[home].state._replace(gradient=None) for home in homes]
        if self._pool is not None:
            nearest = self._laplace.log_terms(self._laplace.distances(self._pool.point)).argmax(0)
            log_weight = self._pool.log_density - self._log_mixture
            for chain, home in enumerate(homes):
                own = np.where(nearest == home, log_weight, -np.inf)
                if np.isfinite(own).any():
                    states[chain] = self._pool.take(rng.choice(len(own), 1, p=_tempered(own, 20)))
        joined: States = join(states)
        return joined


def _standard_squares(points: Array, weight: Array) -> Array:
    squares = (points - weight @ points) ** 2
    return np.minimum(squares / (weight @ squares + 1e-300), 1e6)


def _widened(mixture: StudentMixture, df: float, factor: float) -> StudentMixture:
    return mixture._replace(df=np.minimum(mixture.df, df), scale=mixture.scale * factor)


def _tempered(log_weight: Array, ess: float) -> Array:
    """Return normalised weights, flattened by a power just enough to reach `ess`."""
    weight = normalize(log_weight)
    if kish_ess(weight) >= ess:
        return weight
    low, high = -40.0, 0.0
    for _ in range(12):
        middle = (low + high) / 2
        enough = kish_ess(normalize(np.exp(middle) * log_weight)) >= ess
        low, high = (middle, high) if enough else (low, middle)
    return normalize(np.exp(low) * log_weight)
