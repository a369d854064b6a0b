"""What the weighted samplers share: evaluating, surviving interruptions, and the final trace."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.failures import failure_checks, warn_of_nan
from arviz_mcis.checks.origin import OWN_DRAWS
from arviz_mcis.checks.rounding import collapse_checks, likelihood_rounding_checks
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.samplers import trajectory_checks
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, numeric_rows
from arviz_mcis.data.weights import Weights
from arviz_mcis.errors import (
    InputError,
    InputTypeError,
    MCISError,
    SamplingError,
    explain_stop,
    warn,
)
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.samplers.weighted.initial import Initial, support_checks
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States, join
from arviz_mcis.targets.rehearsal import rehearse
from arviz_mcis.validation import check_log_weights
from arviz_mcis.weighting.finish import mean_weight_evidence, weighted_trace


class Session(Engine):
    """An engine that makes the trace of its run."""

    def trace(self, states: States, weights: Weights) -> IData:
        """Return the trace of `states`, which are in the order of the flattened `weights`."""
        checks = weights.checks + collapse_checks(states.point)
        checks += likelihood_rounding_checks(
            self.density, states.point, states.log_density, weights.log_weight
        )
        checks += failure_checks(self, self.dropped, self.used, states, weights.log_weight)
        warn_of_nan(checks)
        return weighted_trace(
            labelled(self.density, states, weights.log_weight.shape),
            replace(weights, checks=checks, n_evaluations=self.used),
            self.density.data_groups(),
            self.density.normalization(),
            route=Route.WEIGHTED_SAMPLER,
            log_density=states.log_density,
        )


@contextmanager
def session(
    density: Density, total: int, cores: int | None, executor: Any, progressbar: bool
) -> Iterator[Session]:
    """Yield the engine of a run that expects to make about `total` evaluations."""
    rehearse(density)
    with (
        serial_blas(),
        Workers(density, cores, executor) as workers,
        progress("Sampling", total, progressbar) as advance,
    ):
        yield Session(workers, total, advance)


def gather(parts: Iterable[Any], finish: Callable[[list[Any]], IData], least: int = 1) -> IData:
    """Return ``finish(list(parts))``. If the run stops after `least` parts, they are kept."""
    done: list[Any] = []
    try:
        for part in parts:
            done.append(part)
    except KeyboardInterrupt:
        if len(done) < least:
            raise
        warn("Interrupted. The draws that were complete are returned.")
    except (InputError, InputTypeError):
        raise
    except Exception as error:  # Raised again, with the draws.
        cause, idata = explain_stop(error, "Sampling"), None
        if len(done) >= least:
            try:
                idata = finish(done)
                cause += " This error's `idata` attribute holds the draws that were complete."
            except MCISError as problem:
                cause += f" The draws so far could not be weighted. {problem}"
        raise SamplingError(cause, idata) from error
    return finish(done)


class Block(NamedTuple):
    """Weighted points from independent starts. Each start gave `size` consecutive points.

    Or else Sobol points, with their `scramble` as in `ErrorModel`. They are a run's only block.
    """

    states: States
    log_weight: Array
    size: Array
    scramble: Array | None = None


def independent_trace(
    method: str, engine: Session, initial: Initial, blocks: list[Block], rng: np.random.Generator
) -> IData:
    """Return the trace of `blocks`, where each start's total weight estimates the evidence."""
    states = join([block.states._replace(gradient=None) for block in blocks])
    log_weight = np.concatenate([block.log_weight for block in blocks])
    size = np.concatenate([block.size for block in blocks])
    check_log_weights(log_weight)
    checks = (OWN_DRAWS.passed(), *support_checks(engine, initial, states, log_weight, rng))
    scramble = blocks[0].scramble
    errors = ErrorModel("independent", scramble=None if scramble is None else scramble[None])
    if size.max() > 1:
        errors = ErrorModel("independent", unit=np.repeat(np.arange(size.size), size)[None])
        checks += trajectory_checks(np.logaddexp.reduceat(log_weight, np.cumsum(size) - size)[None])
    evidence = mean_weight_evidence(method, log_weight[None], errors)
    sliceable = errors.unit is None
    weights = Weights(method, fmt.PROPOSALS, log_weight[None], errors, evidence, checks)
    return engine.trace(states, replace(weights, sliceable=sliceable))


def block_sizes(count: int, most: int) -> list[int]:
    """Split `count` into nearly equal blocks of at most `most`."""
    blocks = math.ceil(count / most)
    return [count // blocks + (index < count % blocks) for index in range(blocks)]


def labelled(density: Density, states: States, shape: tuple[int, ...]) -> xr.Dataset:
    """Return `states` under the user's names, with `shape` as ``(chain, draw)``."""
    return density.to_dataset(
        states.point.reshape(*shape, density.dim),
        states.outputs.reshape(*shape, density.output_size),
    )


def check_function(name: str, function: Any) -> None:
    """Refuse anything but None or a function."""
    if function is not None and not callable(function):
        raise InputTypeError(
            f"`{name}` must be a function of the Dataset of draws, such as "
            f'`lambda draws: draws["x"] ** 2`, got {type(function).__name__}.'
        )


def function_values(name: str, function: Any, density: Density, states: States) -> Array:
    """Return the user's `function` of the labelled `states` as ``(n, k)``; 0 where impossible."""
    result = function(labelled(density, states, (1, len(states.point))))
    if not isinstance(result, xr.DataArray) or not set(SAMPLE_DIMS) <= set(result.dims):
        raise InputError(
            f"`{name}` must map the Dataset of draws to a DataArray that keeps the dims `chain` "
            f"and `draw`, but returned {getattr(result, 'dims', type(result).__name__)}."
        )
    values = numeric_rows(result)[:, 0].T.astype(np.float64)
    values[~np.isfinite(states.log_density)] = 0.0
    if not np.isfinite(values).all():
        point = states.point[~np.isfinite(values).all(axis=1)][0]
        raise InputError(
            f"`{name}` is NaN or infinite at the unconstrained point {point}, where the target has "
            "density. Make it finite everywhere."
        )
    return values
