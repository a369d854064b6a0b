"""Spend warm-up's evaluations on importance sampling and on local steps, and choose the kernel."""

from dataclasses import replace

import numpy as np

from arviz_mcis.fitting.adaptive import AdaptiveFit
from arviz_mcis.fitting.lean import lean_proposal
from arviz_mcis.fitting.peaks import heavy_peaks, laplace_mixture
from arviz_mcis.fitting.pool import tempered
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.samplers.chains.kernels import FAMILIES, independent
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.warmup.exploration import Found
from arviz_mcis.samplers.chains.warmup.local import tune_local, with_gradient
from arviz_mcis.samplers.chains.warmup.settings import Settings
from arviz_mcis.targets.engine import Engine, States, join

#: The shares of the budget at which the stages end. Early ones are short, since their fit is poor.
_FIRST_STAGES = (0.1, 0.25)
_THIRD_STAGE = 0.45
_FOURTH_STAGE = 0.7
#: The search for thin arms may go on to this share. Where there are none it takes next to nothing.
_ARMS_STAGE = 0.92
#: Evaluations in each further stage that several modes may get.
_OVERTIME_STAGE = 4000
#: For a small goal the first stage has this many points, and so many more for each dimension. Later
#: ones have as many, or this share of the cost so far. Smaller stages end sooner, and fit worse.
_SMALLEST_STAGE = (100, 30)
_STAGE_GROWTH = 0.4
#: Warm-up may end early from this Kish's ESS per point on, and more stages promise the second.
_FAIR_EFFICIENCY = 0.4
_BEST_EFFICIENCY = 0.9
#: Below this Kish's ESS per point, importance sampling cannot improve its own fit. A Markov chain
#: then takes the third stage's place, until this share of the budget.
_DEGENERATE = 0.01
_RESCUE_STAGE = 0.55
#: Kish's ESS per point below which a local kernel gives better estimates: any, and a Langevin one.
_LOCAL_WINS = 0.04
_LANGEVIN_WINS = 0.1
#: Above this Kish's ESS per point, the stages' points can judge a leaner proposal.
_LEAN_EFFICIENCY = 0.4
#: The share of global moves in a local kernel that "auto" chose. They let the chains change modes
#: and keep the evidence within reach, and are mostly rejected.
_GLOBAL_SHARE = 0.25
#: The weights from which a chain's first state is drawn are tempered to this ESS.
_START_ESS = 20
_TINY = np.finfo(float).tiny


class Schedule:
    """The part of warm-up that follows the climb.

    Parameters
    ----------
    engine : Engine
    settings : Settings
    found : Found
        A chain whose peak is negligible starts on the heaviest. With several modes, local kernels
        jump too.
    stop : int
        The value of ``engine.used`` at which warm-up ends.
    rng : numpy.random.Generator
    """

    def __init__(
        self, engine: Engine, settings: Settings, found: Found, stop: int, rng: np.random.Generator
    ) -> None:
        peaks, homes, prior = found.peaks, found.homes, found.prior
        self._prior_draws = found.prior_draws
        kept = heavy_peaks(peaks)
        heaviest = max(kept, key=lambda position: peaks[position].log_mass)
        self._homes = [kept.index(home if home in kept else heaviest) for home in homes]
        self._peaks = [peaks[position] for position in kept]
        self._noise = peaks[heaviest].noise
        self._engine = engine
        self._proposal = settings.proposal
        self._is_local = settings.proposal not in ("auto", "independent")
        self._goal = None if self._is_local else settings.goal
        self._stop = stop
        self._overtime = settings.overtime
        self._budget = stop - engine.used
        self._is_frugal = self._goal is not None and self._goal < self._budget
        self._rng = rng
        self._fit = AdaptiveFit(
            laplace_mixture(self._peaks),
            settings.curved and not self._is_local,
            None if prior is None else Surrogate.of(prior),
            eager=self._is_frugal,
        )
        self._chain_states: States | None = None
        self._has_modes = prior is not None

    def run(self) -> tuple[Kernel, States]:
        """Return the kernel and the chains' states."""
        if self._budget < 200 + 10 * self._engine.density.dim:  # Too few for a stage to help.
            return self.untuned(self._states())
        for until in self._first_stages():
            self._importance_stage(until)
        # Among several modes a local kernel crosses too seldom, and its errors do not show that.
        may_walk = not self._has_modes
        if self._efficiency >= _DEGENERATE or not may_walk:
            self._importance_stage(_THIRD_STAGE)
        elif not self._is_local:
            self._chain_states = self._local_stage(_RESCUE_STAGE, self._states())[1]
        if self._is_local:
            return self._local_kernel(self._states(), self._has_modes)
        self._importance_stage(_FOURTH_STAGE)
        if self._proposal == "auto" and may_walk and self._local_wins():
            return self._local_kernel(self._states(), jumps=True)
        if not self._is_frugal:
            budget = self._available(_ARMS_STAGE)
            self._fit.cover_arms(self._engine.evaluate, budget, self._rng, self._prior_draws)
        self._importance_stage(1)
        for _ in range(self._overtime // _OVERTIME_STAGE if self._has_modes else 0):
            self._stop += _OVERTIME_STAGE
            self._importance_stage(1)
        return self._independent_kernel(), self._states()

    @property
    def _efficiency(self) -> float:
        """Kish's ESS per point but for the noise in the likelihood, which hurts any kernel."""
        return float(np.exp(min(np.log(self._fit.efficiency + _TINY) + self._noise**2, 0)))

    def untuned(self, states: States) -> tuple[Kernel, States]:
        """Return the kernel from the peaks alone, with whatever local steps the budget allows."""
        if self._proposal == "independent":
            return self._independent_kernel(), states
        return self._local_kernel(states, self._has_modes)

    def _local_kernel(self, states: States, jumps: bool) -> tuple[Kernel, States]:
        """Spend what is left on tuning a local kernel. One with no accept step cannot jump."""
        kernel, states = self._local_stage(1, states)
        if jumps and kernel.exact:
            kernel = replace(kernel, global_part=self._fit.mixture().scaled(_GLOBAL_SHARE))
        return kernel, states

    def _independent_kernel(self) -> Kernel:
        fit = self._fit
        proposal = fit.proposal()
        if fit.efficiency > _LEAN_EFFICIENCY and not (self._has_modes or fit.has_arms):
            proposal = lean_proposal(proposal, fit.modes, fit.pool)
        mixture = fit.mixture() if proposal.is_curved else proposal.parts[0].base

        def refit(states: States) -> Kernel:
            fit.add_stage(states, proposal, self._rng)
            return self._independent_kernel()

        kernel = independent.from_fit(mixture, proposal)
        return replace(kernel, refit=refit) if self._is_frugal else kernel

    def _available(self, until: float) -> int:
        """Return the evaluations that bring the share of the budget spent to `until`."""
        chains = len(self._homes)
        reserve = int((1 - until) * self._budget) // chains * chains
        return max(self._stop - self._engine.used - reserve, 0)

    def _importance_stage(self, until: float) -> None:
        if not self._is_good_enough() and (count := self._available(until)):
            self._fit.run_stage(self._engine, count, self._rng)

    def _first_stages(self) -> list[float]:
        """Return the shares at which the first stages end. A small goal has more, and smaller."""
        smallest = _SMALLEST_STAGE[0] + _SMALLEST_STAGE[1] * self._engine.density.dim
        least = smallest / self._budget
        if not self._is_frugal or least >= _FIRST_STAGES[0]:
            return list(_FIRST_STAGES)
        stages = [least]
        while (until := stages[-1] + max(least, _STAGE_GROWTH * stages[-1])) < _FIRST_STAGES[-1]:
            stages.append(until)
        return [*stages[:-1], _FIRST_STAGES[-1]]

    def _is_good_enough(self) -> bool:
        """Whether doubling the stages so far would cost more than a better fit could save."""
        fit = self._fit
        if self._goal is None or len(fit.pool.stages) < 2 or fit.efficiency < _FAIR_EFFICIENCY:
            return False
        saving = self._goal * (1 / fit.efficiency - 1 / _BEST_EFFICIENCY)
        return bool(saving < fit.pool.log_weight.size)

    def _local_stage(self, until: float, states: States) -> tuple[Kernel, States]:
        family = FAMILIES[self._proposal if self._is_local else self._local_choice()]
        states = with_gradient(self._engine, family, states)
        steps = self._available(until) // len(self._homes)
        return tune_local(self._engine, family, self._fit, states, steps, self._rng, self._noise)

    def _local_wins(self) -> bool:
        efficiency = self._efficiency
        if efficiency < _LOCAL_WINS:
            return True
        return efficiency < _LANGEVIN_WINS and self._engine.density.has_gradient

    def _local_choice(self) -> str:
        if self._engine.density.has_gradient:
            return "mala"
        # pCN's steps shrink less with the dimension, but it pulls towards one centre.
        return "pcn" if len(self._peaks) == 1 else "random_walk"

    def _states(self) -> States:
        """Return a rough posterior draw for each chain, on its own peak."""
        if self._chain_states is not None and self._efficiency < _LOCAL_WINS:
            return self._chain_states
        states = [self._peaks[home].state._replace(gradient=None) for home in self._homes]
        pool, laplace = self._fit.pool, self._fit.start
        if pool.stages:
            nearest = laplace.log_terms(laplace.distances(pool.states.point)).argmax(axis=0)
            for chain, home in enumerate(self._homes):
                own = np.where(nearest == home, pool.log_weight, -np.inf)
                if np.isfinite(own).any():
                    row = self._rng.choice(len(own), 1, p=tempered(own, _START_ESS))
                    states[chain] = pool.states.take(row)
        joined: States = join(states)
        return joined
