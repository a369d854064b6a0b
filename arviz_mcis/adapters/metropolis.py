"""A step method for `pm.sample` that records every proposal."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_mcis.adapters import strip
from arviz_mcis.aliases import Array, Seed
from arviz_mcis.errors import InputError, require
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.samplers.chains.chain import run_chains
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.warmup import Settings, warm_up
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.validation import as_generator

require("pymc", "pymc")

from pymc import modelcontext  # noqa: E402
from pymc.step_methods.compound import BlockedStep, Competence  # noqa: E402

from arviz_mcis.targets.pymc import PyMCDensity, pymc_density  # noqa: E402

#: Steps that are made in one go where the model is evaluated in batches.
_BLOCK = 100


class Metropolis(BlockedStep):
    """A step for `pm.sample` with the kernels and warm-up of `sample`, which keeps its proposals.

    Each chain fits its own kernel, with one evaluation of the model for each step of `tune`. It
    spends them all when tuning ends, so saved warm-up draws only repeat the start.

    Parameters
    ----------
    vars : list, optional
        If given, all free variables of the model. The step cannot share them with other steps.
    proposal : {"auto", "random_walk", "pcn", "independent", "mala", "ula"}, default "auto"
    step_size : float, optional
    cov : array_like, optional
        As in `sample`. Either switches adaptation off.
    model : pymc.Model, optional
        By default the model in context.
    rng : int or numpy.random.Generator, optional
        `pm.sample` replaces it by a generator from its `random_seed`.

    Examples
    --------
    >>> import pymc as pm
    >>> import arviz_mcis as mcis
    >>> with pm.Model():
    ...     rate = pm.Uniform("rate")
    ...     successes = pm.Binomial("successes", 10, rate, observed=2)
    ...     trace = pm.sample(step=mcis.Metropolis(), cores=1, random_seed=1, progressbar=False)
    >>> round(mcis.evidence(mcis.reweight(trace)).log_evidence, 1)  # log(1 / 11)
    -2.4
    """

    name = "mcis_metropolis"
    default_blocked = True
    default_tune_steps = 2000

    def __new__(cls, *args: Any, **kwargs: Any) -> "Metropolis":
        """Check the model before PyMC does, for the clearer message."""
        try:
            model = modelcontext(kwargs.get("model"))
        except TypeError as error:
            raise InputError(
                "No model to sample. Make the step inside `with model:`, or pass `model=`."
            ) from error
        if args[:1] == (None,) or kwargs.get("vars", ()) is None:
            args, kwargs = args[1:], {**kwargs, "vars": model.value_vars}
        step: Metropolis = super().__new__(cls, *args, **{**kwargs, "blocked": True})
        return step

    def __init__(
        self,
        vars: Any = None,
        *,
        proposal: str = "auto",
        step_size: float | None = None,
        cov: ArrayLike | None = None,
        model: Any = None,
        rng: Seed = None,
    ) -> None:
        self.model = modelcontext(model)
        density = pymc_density(self.model, defer=False)
        self.vars = list(self.model.value_vars)
        given = self.vars if vars is None else vars if isinstance(vars, list | tuple) else [vars]
        if left := set(self.vars) - {self.model.rvs_to_values.get(x, x) for x in given}:
            raise InputError(
                f"`mcis.Metropolis` must move all free variables together, but `vars` leaves out "
                f'{sorted(x.name for x in left)}. Drop `vars`, or use other steps and "lais".'
            )
        self._settings = Settings.check(density, proposal, step_size, cov)
        shapes = {
            "mcis_proposal": [density.dim],
            "mcis_center": [density.dim],
            "mcis_state": [density.dim],
            "mcis_outputs": [density.output_size],
            "mcis_kernel": [strip.strip_width(density.dim)],
            "mcis_log_density": [],
            "mcis_log_proposal": [],
            "model_logp": [],
            "acceptance_rate": [],
        }
        self.stats_dtypes_shapes: dict[str, Any] = {k: (np.float64, v) for k, v in shapes.items()}
        self.stats_dtypes_shapes["accepted"] = (bool, [])
        self.stats_dtypes = [
            {
                name: np.dtype((dtype, tuple(shape)))
                for name, (dtype, shape) in self.stats_dtypes_shapes.items()
            }
        ]
        density.normalization()  # Forked workers then inherit it.
        self.set_rng(as_generator(rng))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_draws": None}

    def set_rng(self, rng: np.random.Generator) -> None:
        """Start a new chain. PyMC 5 calls this, also in workers."""
        self.rng = np.random.default_rng(rng)
        self.tune = True
        self._budget = 0
        self._last: dict[str, Array] = {}
        self._draws: Iterator[tuple[dict[str, Array], dict[str, Any]]] | None = None

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Start a new chain. PyMC 6 calls this, also in workers."""
        self.set_rng(rng)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        """Tell PyMC that the step moves continuous variables."""
        return Competence.COMPATIBLE if var.dtype.startswith("float") else Competence.INCOMPATIBLE

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Return the next draw, and the proposal behind it."""
        if moved := [k for k, value in self._last.items() if not np.array_equal(point[k], value)]:
            raise InputError(
                f"Another step method also moves {moved}, but `mcis.Metropolis` must be the only "
                "one. Drop the others; or drop it, and `mcis.reweight` weights fresh points."
            )
        if self.tune:
            # Warm-up plans for its whole budget, which PyMC 5 does not tell beforehand.
            self._budget += 1
            values = point
            stats = {
                k: np.zeros(shape, t)[()] for k, (t, shape) in self.stats_dtypes_shapes.items()
            }
        else:
            if self._draws is None:
                start = np.concatenate([np.ravel(point[x.name]) for x in self.vars], dtype=float)
                self._draws = self._run(pymc_density(self.model, defer=False), start)
            values, stats = next(self._draws)
        self._last = {name: np.array(values[name]) for name in point}
        return {name: value.copy() for name, value in self._last.items()}, [stats]

    def _run(
        self, density: PyMCDensity, start: Array
    ) -> Iterator[tuple[dict[str, Array], dict[str, Any]]]:
        if [density.output_size] != self.stats_dtypes_shapes["mcis_outputs"][1]:
            raise InputError("The model's shapes changed since the step was made. Make a new one.")
        start = density.angles.to_points(start[None])
        state = States(start, *density.evaluate(start))
        engine = Engine(Workers(density, cores=1))
        if not np.isfinite(state.log_density).all():
            raise InputError("The log density is not finite at the start. Pass other `initvals`.")
        with serial_blas():
            kernel, state = warm_up(engine, self._settings, state, self._budget, self.rng)
        pieces = itertools.cycle(_describe(kernel, density))
        while True:
            run = run_chains(engine, kernel, state, _BLOCK if density.batched else 1, self.rng)
            steps = run.steps
            visited = run.visited()
            state = run.end
            draws = density.angles.to_values(visited.point[0, 1:])
            for at in range(steps.accepted.shape[1]):
                values = {
                    variable.name: slot.read(draws[at]).astype(variable.dtype)
                    for variable, slot in zip(self.vars, density.graph.slots, strict=True)
                }
                stats = {
                    "mcis_proposal": steps.proposal[0, at],
                    "mcis_center": steps.center[0, at],
                    "mcis_state": visited.point[0, at],
                    "mcis_outputs": steps.outputs[0, at],
                    "mcis_kernel": next(pieces),
                    "mcis_log_density": steps.log_density[0, at],
                    "mcis_log_proposal": steps.log_proposal[0, at],
                    "model_logp": visited.log_density[0, at + 1],
                    "acceptance_rate": steps.acceptance_probability[0, at],
                    "accepted": steps.accepted[0, at],
                }
                yield values, stats
            if run.error is not None:
                raise run.error


def _describe(kernel: Kernel, density: PyMCDensity) -> Array:
    """Return all that `from_pymc` needs besides the draws, so that it needs no model."""
    text = {
        "kernel": kernel.name,
        "exact": kernel.exact,
        "normalization": asdict(density.normalization()),
        "free": [rv.name for rv in density.graph.free],
        "outputs": [
            (slot.name, slot.shape, density.labels.dims(slot.name, len(slot.shape)))
            for slot in density.graph.output_slots
        ],
    }
    arrays = {"cholesky": kernel.scale, **kernel.global_part._asdict()}
    return strip.cut(text, arrays, density.dim)
