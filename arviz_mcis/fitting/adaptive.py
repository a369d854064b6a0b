"""Fit a proposal to the target by adaptive multiple importance sampling (Cornuet et al. 2012).

The proposal is a mixture of candidates, from the density that the fit started with to a curved one.
Each stage's new points are held out from all candidates, and set their shares. Then the candidates
are fitted again to the points of all stages. The calibration benchmark shows a change of any number
here, in its flagged runs and its squared errors.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, whiten
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.fitting.arms import ARM_SHARE, ArmSearch, PriorDraws
from arviz_mcis.fitting.clusters import pool_components
from arviz_mcis.fitting.curved import fit_curved
from arviz_mcis.fitting.em import fit_student_mixture
from arviz_mcis.fitting.normal_fit import match_density
from arviz_mcis.fitting.pool import Pool, Resample, tempered
from arviz_mcis.fitting.shares import EVIDENCE_STAKE, optimal_shares, standard_squares
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.engine import Engine, States


class _Role(Enum):
    """The candidates."""

    GIVEN = auto()  # The prior or a fit to other draws, kept in case the weights lose a region.
    START = auto()  # The mixture that the fit began with, such as Laplace's approximation.
    MATCHED = auto()  # Normals fitted to the log density, which works where weights are degenerate.
    POOLED = auto()  # Groups of many peaks, which may lie along one ridge.
    MODES = auto()  # One fitted component for each mode.
    WIDE = auto()  # `MODES`, much wider.
    RICH = auto()  # As many components as the points support.
    HEAVY = auto()  # `RICH`, with heavy tails.
    CURVED = auto()  # A normal behind maps that straighten skew, bananas and funnels.
    CURVED_HEAVY = auto()
    ARMS = auto()  # Components on thin arms, which run out along one axis.


#: The least shares. They bound the weights in tails that the stages missed, and waste points.
_FLOOR = {
    _Role.GIVEN: 0.1,
    _Role.HEAVY: 0.08,
    _Role.WIDE: 0.05,
    _Role.CURVED_HEAVY: 0.08,
    _Role.ARMS: ARM_SHARE,
}
#: Shares before any stage has judged them: at the start, after a chain's fit, and for new fits.
_FIRST_SHARES = {_Role.START: 0.3, _Role.MODES: 0.5, _Role.WIDE: 0.2}
_CHAIN_SHARES = {_Role.MODES: 0.6, _Role.HEAVY: 0.3, _Role.WIDE: 0.1}
_NEW_RICH_SHARES = {_Role.RICH: 0.18, _Role.HEAVY: 0.09, _Role.WIDE: 0.03}
_NEW_SHARE = 0.3
_FIRST_CURVED_SHARE = 0.2
_NEXT_CURVED_SHARE = 0.05
#: Below these shares a Student-t candidate, or the curved ones together, are not worth their time.
_MIN_SHARE = 0.02
_MIN_CURVED_SHARE = 0.25
#: Degrees of freedom and widening of the heavy-tailed candidates.
_FIRST_MODES_DF = 7.0
_MATCHED_DF = 100.0
_HEAVY = (4.0, 1.25)
_WIDE = (2.0, 1.6)
#: Kish's ESS per point at which a first stage can set the shares; and above which a matched fit, an
#: early curved fit, any richer fit, or any new fit at all, are not worth their time.
_INFORMATIVE = 0.3
_POOR = 0.1
_FAIR = 0.45
_GOOD = 0.8
_PERFECT = 0.92
#: New shares are believed to raise the efficiency by at most this factor.
_MAX_PROMISE = 3
#: Points that a fit sees, for each 15 dimensions. More are slower and little better.
_FIT_POINTS = 3000
_MIN_CURVED_ESS = 50
#: Peaks in one group of `POOLED`.
_GROUP_SIZE = 8
#: Among several peaks, half of `CURVED_HEAVY` is fitted to this power of the target. A lower one
#: follows a ridge further beyond the points so far, and wastes more points beside it.
_FLATTER = 0.6
#: `RICH` has at most so many components beyond the modes, and gains so many in one stage.
_MAX_EXTRA = 7
_MAX_SEEDS = 3
#: A new component starts with this weight, degrees of freedom, and share of the main mode's scale.
_SEED_WEIGHT = 0.3
_SEED_DF = 10.0
_SEED_SCALE = 0.8
#: Errors come from the tails and from where weights are large, so `RICH` leans towards both, by
#: these powers of the distance and of the weight.
_TAIL_LEAN = 0.7
_WEIGHT_LEAN = 0.2
#: Fits shrink towards a reference shape, until they are distorted against it by this factor.
_MAX_DISTORTION = 4


class AdaptiveFit:
    """What the stages so far tell about the target.

    Parameters
    ----------
    start : StudentMixture
        One component for each mode.
    curved : bool
        Whether the proposal may go beyond Student-t mixtures.
    given : Surrogate, optional
        Another fit, which keeps a share.
    eager : bool, default False
        Whether to try a curved fit early, which takes time and may save evaluations.

    Attributes
    ----------
    modes : StudentMixture
        One fitted component for each mode.
    pool : Pool
    efficiency : float
        Kish's ESS per point of the latest stage.
    ess : float
        Kish's ESS of all stages together.
    """

    def __init__(
        self,
        start: StudentMixture,
        curved: bool,
        given: Surrogate | None = None,
        eager: bool = False,
    ) -> None:
        self.start = start
        self.modes = self._rich = start.widened(_FIRST_MODES_DF)
        self._extra: dict[_Role, StudentMixture] = {}
        self.pool = Pool()
        self.efficiency = self.ess = self._best_efficiency = 0.0
        self._reference = _main_scale(start)
        self._may_curve = curved
        self._is_eager = eager
        self._curved: dict[_Role, Surrogate] = {}
        self._given = {} if given is None else {_Role.GIVEN: given}
        self._shares = _FIRST_SHARES | dict.fromkeys(self._given, _FLOOR[_Role.GIVEN])
        if (groups := start.weight.size // _GROUP_SIZE) > 1:
            self._extra[_Role.POOLED] = pool_components(start, groups).widened(_FIRST_MODES_DF)
            self._favour({_Role.POOLED: _NEW_SHARE})

    def _students(self) -> dict[_Role, Surrogate]:
        mixtures = {
            _Role.START: self.start,
            _Role.MODES: self.modes,
            _Role.RICH: self._rich,
            _Role.HEAVY: self._rich.widened(*_HEAVY),
            _Role.WIDE: self.modes.widened(*_WIDE),
        }
        return {role: Surrogate.of(each) for role, each in (mixtures | self._extra).items()}

    def _mixed(self, candidates: dict[_Role, Surrogate]) -> Surrogate:
        used = [role for role in candidates if self._shares.get(role, 0) > _MIN_SHARE]
        return Surrogate.mix([self._shares[r] for r in used], [candidates[r] for r in used])

    def mixture(self) -> StudentMixture:
        """Return the Student-t candidates alone, as a distribution."""
        given = {role: each for role, each in self._given.items() if not each.is_curved}
        return self._mixed(self._students() | given).parts[0].base

    def proposal(self) -> Surrogate:
        """Return the mixture of all candidates that have earned a share."""
        worthwhile = sum(self._shares[role] for role in self._curved) >= _MIN_CURVED_SHARE
        return self._mixed(self._students() | self._given | (self._curved if worthwhile else {}))

    def run_stage(self, engine: Engine, count: int, rng: np.random.Generator) -> Array:
        """Spend `count` evaluations on one stage. Return the log weights of its points."""
        proposal = self.proposal()
        return self.add_stage(engine.evaluate(proposal.sample(count, rng)), proposal, rng)

    def add_stage(self, new: States, proposal: Surrogate, rng: np.random.Generator) -> Array:
        """Learn from `new` points that were drawn from `proposal`. Return their log weights."""
        log_proposal = self.pool.add(new, proposal)
        log_weight = new.log_density - log_proposal
        if not np.isfinite(log_weight).any():
            self.efficiency = 0.0
            return log_weight
        self.efficiency = kish_ess(normalize(log_weight)) / log_weight.size
        self.ess = kish_ess(normalize(self.pool.log_weight))
        promised = 0.0
        if len(self.pool.stages) > 1 or self.efficiency > _INFORMATIVE:
            promised = self._set_shares(new, log_proposal)
        if promised <= _PERFECT:
            self._refit(promised, rng)
        return log_weight

    def cover_arms(
        self,
        evaluate: Callable[[Array], States],
        budget: int,
        rng: np.random.Generator,
        prior_draws: PriorDraws | None,
    ) -> int:
        """Add any thin arms that the proposal lacks. Return the evaluations, at most `budget`."""
        if not self.ess:
            return 0
        search = ArmSearch(evaluate, self.proposal(), self.pool, budget)
        search.run(rng, prior_draws)
        if search.arms is not None:
            self._extra[_Role.ARMS] = search.arms
            self._favour({_Role.ARMS: ARM_SHARE})
        return search.spent

    @property
    def has_arms(self) -> bool:
        """Whether `cover_arms` found any."""
        return _Role.ARMS in self._extra

    def restart(self, points: Array, time: float) -> None:
        """Fit to a chain's `points` with autocorrelation time `time`, in place of the stages."""
        self._fit_modes(points, np.full(len(points), 1 / len(points)), time)
        self._rich = self.modes
        self._extra = {}
        self._curved = {}
        self._shares = dict(_CHAIN_SHARES)

    def _set_shares(self, new: States, log_proposal: Array) -> float:
        """Share out the proposal, and return the efficiency that this promises."""
        candidates = self._students() | self._given | self._curved
        shares, promised = optimal_shares(
            new.point,
            new.log_density - log_proposal,
            np.array([each.log_density(new.point) for each in candidates.values()]) - log_proposal,
            np.array([_FLOOR.get(role, 0) for role in candidates]),
        )
        self._shares = dict(zip(candidates, shares, strict=True))
        return min(promised, _MAX_PROMISE * self.efficiency)

    def _favour(self, shares: dict[_Role, float]) -> None:
        """Give new fits these `shares` on top of what they have."""
        left = 1 - sum(shares.values())
        self._shares = {r: left * self._shares.get(r, 0) + shares.get(r, 0) for r in _Role}

    def _refit(self, promised: float, rng: np.random.Generator) -> None:
        """Fit the candidates again, and the flexible ones only if the simple ones fall short."""
        dim, stages = self.start.location.shape[1], len(self.pool.stages)
        count = _FIT_POINTS * (1 + dim // 15)
        # Weights are tempered until the fit as a whole, and each mode, has enough points.
        sample = self.pool.resample(count, max(30 + 5 * dim, 2 * dim * self.modes.weight.size), rng)
        self._fit_modes(sample.points, sample.weight)
        if self.efficiency < _POOR:
            self._match(self.pool.resample(count, np.inf, rng))
        if promised < _GOOD or self._rich.weight.size > self.modes.weight.size:
            self._fit_rich(sample, rng)
        else:
            self._rich = self.modes
        self._best_efficiency = max(self._best_efficiency, promised)
        falls_short = self._best_efficiency < (_GOOD if stages > 2 or self._is_eager else _FAIR)
        if self._may_curve and stages > 1 and (self._curved or falls_short):
            self._fit_curved(200 + 10 * dim, rng)

    def _fit_modes(self, points: Array, weight: Array, time: float = 1) -> None:
        self.modes = fit_student_mixture(points, weight, self.modes, self._reference, 2, time)
        main = _main_scale(self.modes)
        spread = np.linalg.svd(whiten(main.T, np.zeros(1), self._reference), compute_uv=False)
        if spread[0] > _MAX_DISTORTION * spread[-1]:
            self._reference = main

    def _match(self, sample: Resample) -> None:
        matched = match_density(self.modes, sample.points, sample.log_density)
        self._extra[_Role.MATCHED] = matched.widened(_MATCHED_DF)
        self._favour({_Role.MATCHED: _NEW_SHARE})

    def _fit_rich(self, sample: Resample, rng: np.random.Generator) -> None:
        """Fit as many components as the points support, adding them where weights are large."""
        points, weight = sample.points, sample.weight
        dim, modes = points.shape[1], self.modes.weight.size
        start = self._rich if self._rich.weight.size > modes else self.modes
        ess = kish_ess(weight)
        if ess < 40 + 6 * dim:
            self._rich = start
            return
        parameters = dim * (dim + 3) / 2
        supported = min(int(ess / (20 + parameters)), modes + _MAX_EXTRA)
        seeds = int(np.clip(supported - start.weight.size, 0, _MAX_SEEDS))
        log_ratio = sample.log_density - start.log_density(points)
        main = _main_scale(self.modes)
        for seed in rng.choice(points, seeds, p=tempered(np.log(weight) + log_ratio, 2 * seeds)):
            component = StudentMixture.single(seed, _SEED_SCALE * main, _SEED_DF)
            start = start.joined(component.scaled(_SEED_WEIGHT))
        distance = np.sqrt((standard_squares(points, weight) ** 2).mean(axis=1))
        lean = _TAIL_LEAN * np.log(EVIDENCE_STAKE + distance) + _WEIGHT_LEAN * log_ratio
        self._rich = fit_student_mixture(
            points, tempered(np.log(weight) + lean, 30), start, main, 5
        )
        self._favour(_NEW_RICH_SHARES)

    def _fit_curved(self, ess: float, rng: np.random.Generator) -> None:
        sample = self.pool.resample(_FIT_POINTS, ess, rng)
        if kish_ess(sample.weight) > _MIN_CURVED_ESS:
            share = _NEXT_CURVED_SHARE if self._curved else _FIRST_CURVED_SHARE
            close, heavy = fit_curved(sample, self.modes)
            if self.modes.weight.size > 1:
                flatter = self.pool.resample(_FIT_POINTS, ess, rng, _FLATTER)
                heavy = Surrogate.mix([1, 1], [heavy, fit_curved(flatter, self.modes)[0]])
            self._curved = {_Role.CURVED: close, _Role.CURVED_HEAVY: heavy}
            self._favour(dict.fromkeys(self._curved, share))


def _main_scale(mixture: StudentMixture) -> Array:
    return mixture.scale[mixture.weight.argmax()]
