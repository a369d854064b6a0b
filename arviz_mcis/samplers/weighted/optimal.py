"""MCMC on the optimal importance density of a function (Patel's MNMALA and PMALA)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_mcis.aliases import Array, IData, Seed
from arviz_mcis.checks.run import Mixing
from arviz_mcis.core.student import log_determinant, whiten, whitener
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Weights
from arviz_mcis.errors import InputError, SamplingError
from arviz_mcis.samplers.chains.chain import run_chains
from arviz_mcis.samplers.chains.kernels import FAMILIES
from arviz_mcis.samplers.chains.warmup import Settings, warm_up
from arviz_mcis.samplers.weighted.moves import Walkers, metropolis_step
from arviz_mcis.samplers.weighted.run import (
    Session,
    check_function,
    function_values,
    gather,
    labelled,
    session,
)
from arviz_mcis.samplers.weighted.tilted import Envelope, Tilted
from arviz_mcis.targets.engine import States, join
from arviz_mcis.targets.rehearsal import ANNEALED, CHAIN, check_room
from arviz_mcis.targets.resolve import as_density
from arviz_mcis.validation import (
    MIN_POINTS,
    as_count,
    as_floats,
    as_generator,
    as_positive,
    check_choice,
)

#: More smoothing of the norm lets the chains take longer steps, and is further from the optimum.
_NORM_SMOOTHING = 0.2
_NO_EVIDENCE = (
    "`optimal_is` gives no evidence: its chains follow a density whose own normalising constant is "
    "unknown. Use `mcis.reweight(mcis.sample())` or `mcis.ais` on the same model."
)


def optimal_is(
    draws: int = 2000,
    *,
    model: Any = None,
    func: Callable[[xr.Dataset], xr.DataArray] | None = None,
    method: str = "mnmala",
    center: ArrayLike | None = None,
    smoothing: float | None = None,
    epsilon: float = 0.5,
    precondition: bool = True,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Run MALA on ``posterior * |func - center|``, and weight the draws back to the posterior.

    For independent draws that density gives the mean of `func` with the least variance. It pays
    where a small region decides the mean, as for a tail probability. The model needs a gradient.

    Parameters
    ----------
    draws : int, default 2000
        For each chain, after warm-up.
    model : model or Target, optional
        Of PyMC, Bambi, NumPyro or PyStan. By default the PyMC model in context.
    func : callable, optional
        Maps the Dataset of draws to a DataArray, as in `expectation`. It is differentiated
        numerically, which for a PyMC model costs one more evaluation for each dimension. By
        default it is the vector of unconstrained parameters.
    method : {"mnmala", "pmala"}, default "mnmala"
        Smooth the norm by its Moreau envelope, or take the envelope of the whole density. The
        second solves a proximal problem at each step, for several evaluations.
    center : array_like, optional
        A guess of the mean of `func`, such as its value at the mode. By default the mean over a
        pilot run. A poor guess costs precision and causes no bias.
    smoothing : float, optional
        The envelope's parameter. For "mnmala" it is relative to the mean of ``|func - center|``,
        by default 0.2. For "pmala" it is relative to the posterior's variance, by default
        ``1 / (d + 1)``.
    epsilon : float, default 0.5
        Added to the norm, relative to its mean. It bounds the weights, and lets the chains cross
        the centre.
    precondition : bool, default True
        Fit the steps, the envelope and the default `func` to the posterior's shape. False keeps
        them isotropic.
    tune : int, default 1000
        Steps for each chain that find the posterior, run the pilot and adapt the step size.
    chains : int, default 4
    cores : int, optional
        Processes that evaluate the model, which must then be picklable. By default it runs in this
        process.
    executor : Executor or pool, optional
        Where to evaluate the model instead: a `concurrent.futures.Executor`, a Dask client, or a
        pool with a `map` method. It stays open.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        A weighted trace with no evidence. `proposals` holds the chains and `posterior` a resample.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [1.0, 1.0], grad=lambda x: -x)
    >>> idata = mcis.optimal_is(500, model=target, tune=400, random_seed=1)
    >>> result = mcis.expectation(idata, lambda draws: draws["x"])
    >>> bool((abs(result["mean"]) < 4 * result["mcse"]).all())
    True
    """
    draws, chains = as_count("draws", draws, MIN_POINTS), as_count("chains", chains)
    tune, rng = as_count("tune", tune, minimum=100), as_generator(random_seed)
    check_choice("method", method, ("mnmala", "pmala"))
    check_function("func", func)
    density = as_density(model)
    check_room(density, chains * draws, ANNEALED, "Lower `draws` or `chains`.")
    check_room(density, chains * (tune // 2), CHAIN, "Lower `tune` or `chains`.")
    if not density.has_gradient:
        raise InputError(
            "`optimal_is` needs a gradient, and the model has none. Pass `grad=` to the `Target`, "
            "or use `mcis.reweight(mcis.sample())`, which needs none."
        )
    if smoothing is None:
        smoothing = _NORM_SMOOTHING if method == "mnmala" else 1 / (density.dim + 1)
    design = _Design(
        func,
        method,
        None if center is None else as_floats("center", center).ravel(),
        as_positive("smoothing", smoothing),
        as_positive("epsilon", epsilon),
        bool(precondition),
    )
    with session(density, chains * (tune + draws), cores, executor, progressbar) as engine:
        steps = _steps(engine, design, chains, tune, draws, rng)
        return gather(steps, lambda done: _trace(engine, done), least=MIN_POINTS)


@dataclass(frozen=True)
class _Design:
    """The checked arguments that define the density to sample."""

    func: Callable | None
    method: str
    center: Array | None
    smoothing: float
    epsilon: float
    precondition: bool

    def values(self, engine: Session, states: States) -> Array:
        """Return the function ``(n, k)``, after checking that the centre fits it."""
        values = states.point
        if self.func is not None:
            values = function_values("func", self.func, engine.density, states)
        center, size = self.center, values.shape[1]
        if center is not None and (center.size not in (1, size) or not np.isfinite(center).all()):
            raise InputError(
                f"`center` must be {size} finite numbers, one for each value of `func`, got "
                f"{center}."
            )
        return values

    def build(
        self, engine: Session, pilot: States, shape: Array
    ) -> tuple[Callable[[Array], Walkers], Array]:
        """Return the density, and the shape of its steps, given the posterior's `shape`."""
        values, sd = self.values(engine, pilot), np.linalg.norm(shape, axis=1)
        if not np.ptp(values, axis=0).any():
            raise InputError(
                f"`func` had one value at all {len(values)} pilot draws, so its scale is unknown. "
                "Raise `tune`, or give a smooth function that grows towards the rare region."
            )
        center = values.mean(axis=0) if self.center is None else self.center
        unit = sd if self.func is None and self.precondition else np.ones(1)
        unit = unit * np.linalg.norm((values - center) / unit, axis=1).mean()
        metric = shape
        if not self.precondition:
            metric = np.exp(log_determinant(shape) / len(shape)) * np.eye(len(shape))
        smooth_norm = self.smoothing if self.method == "mnmala" else 0.0
        tilted = Tilted(engine, self.func, center, unit, sd, smooth_norm, self.epsilon)
        if self.method == "mnmala":
            return tilted, metric
        penalty, precision = (whitener(m) @ whitener(m).T for m in (metric, shape))
        return Envelope(tilted, penalty / self.smoothing, precision), metric


def _steps(
    engine: Session, design: _Design, chains: int, tune: int, draws: int, rng: np.random.Generator
) -> Iterator[Walkers]:
    """Spend half of `tune` on warm-up, and a quarter each on the pilot and the step size."""
    density, family = engine.density, FAMILIES["mala"]
    points, evaluation = density.initial_points(chains, rng)
    start = States(points, *evaluation)
    engine.used += chains
    design.values(engine, start)
    kernel, start = warm_up(engine, Settings("mala"), start, chains * (tune // 2), rng)
    run = run_chains(engine, kernel, start, tune // 4, rng)
    if run.error is not None:
        raise run.error
    pilot = join([run.visited().take(chain) for chain in range(chains)])
    white = whiten(pilot.point, pilot.point[0], kernel.scale).reshape(chains, -1, density.dim)
    if not (spread := np.sqrt(white.var(axis=1).mean())) > 0:
        raise SamplingError("The pilot chains never moved. Check the gradient, or raise `tune`.")
    evaluate, metric = design.build(engine, pilot, spread * kernel.scale)
    walkers, width = evaluate(run.end.point), family.width(density.dim)
    for step in range(-(tune // 4), draws):
        # The density has a trough at the centre, which the posterior's own wider steps can cross.
        wide = design.precondition and step % 2
        used = kernel if wide else family.build(points[0], metric, width)
        walkers, rate = metropolis_step(used, 0.0, walkers, evaluate, rng)
        if step >= 0:
            yield walkers
        elif not wide:
            width = family.adapted(density.dim, width, rate, age=step + tune // 4)


def _trace(engine: Session, steps: list[Walkers]) -> IData:
    shape = len(steps[0].point), len(steps)
    by_chain = np.arange(shape[0] * shape[1]).reshape(shape[::-1]).T.ravel()
    walkers: Walkers = join(steps).take(by_chain)
    mixing = Mixing.of(labelled(engine.density, walkers.states, shape))
    if mixing is None:
        raise SamplingError("The chains never moved. Check the gradient, or raise `tune`.")
    log_weight, errors = walkers.log_ratio.reshape(shape), ErrorModel("autocorrelated")
    checks = mixing.checks("mixed")
    weights = Weights(
        "optimal_is", fmt.PROPOSALS, log_weight, errors, _NO_EVIDENCE, checks, sliceable=True
    )
    return engine.trace(walkers.states, weights)
