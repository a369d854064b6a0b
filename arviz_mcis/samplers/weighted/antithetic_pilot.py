"""Check the settings of antithetic chains, and fill in the missing ones from a pilot."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import whiten, whitener
from arviz_mcis.errors import InputError
from arviz_mcis.fitting.climb import climb_from_starts
from arviz_mcis.samplers.weighted.antithetic import Integrand, Rule
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import States
from arviz_mcis.validation import as_floats, as_positive, check_choice

_ACCEPTANCE = ("threshold", "symmetrizing", "monotonic")
#: The step in the peak's standard deviations, and the noise in steps.
_STEP = {"linear": 1.5, "langevin": 1.0}
_NOISE = {"linear": 0.02, "langevin": 0.35}
#: A step is long enough to cross the region above the threshold in about this many.
_LONGEST = 100


@dataclass(frozen=True)
class Options:
    """The arguments of `amcs` that make its rule. None leaves the choice to the pilot."""

    kernel: str
    acceptance: tuple[str, ...]
    step_size: float | None
    direction: Array | None
    noise: float
    log_threshold: float | None
    quantile: float
    log_margin: float | None

    @classmethod
    def check(cls, density: Density, kernel: str, acceptance: Any, **given: Any) -> "Options":
        """Return the options, or say what is wrong with them."""
        check_choice("kernel", kernel, _STEP)
        if kernel == "langevin" and not density.has_gradient:
            raise InputError(
                '`kernel="langevin"` needs a gradient, and the model has none. Pass `grad=` to the '
                '`Target`, or use `kernel="linear"`.'
            )
        acceptance = _acceptance(kernel, acceptance)
        if given["noise"] is None:
            given["noise"] = _NOISE[kernel]
        for name in ("step_size", "noise", "quantile"):
            if given[name] is not None or name == "quantile":
                given[name] = as_positive(name, given[name])
        if given["quantile"] >= 1:
            raise InputError(f"`quantile` must lie between 0 and 1, got {given['quantile']}.")
        for name, owner in (("log_threshold", "threshold"), ("log_margin", "monotonic")):
            if (value := given[name]) is None:
                continue
            if not isinstance(value, numbers.Real) or not float(value) < np.inf:
                raise InputError(f"`{name}` must be a number below +inf, got {value!r}.")
            if owner not in acceptance:
                raise InputError(f'`{name}` has no effect unless `acceptance` has "{owner}".')
        if given["direction"] is not None:
            given["direction"] = _direction(kernel, given["direction"], density.dim)
        return cls(kernel, acceptance, **given)

    @property
    def needs_pilot(self) -> bool:
        """Whether anything is left to choose."""
        level = self.log_threshold if "threshold" in self.acceptance else self.log_margin
        lacks_level = level is None and bool({"threshold", "monotonic"} & set(self.acceptance))
        return lacks_level or self._needs_peak

    @property
    def _needs_peak(self) -> bool:
        return self.step_size is None or (self.kernel == "linear" and self.direction is None)

    def rule(self, integrand: Integrand, pilot: int, rng: np.random.Generator) -> Rule:
        """Return the rule. The pilot's points are not used again, so they cause no bias."""
        scale, direction = np.eye(integrand.engine.density.dim), self.direction
        level = -np.inf if self.log_threshold is None else self.log_threshold
        if self.needs_pilot:
            states, sites = integrand.evaluate(integrand.initial.draw(pilot, rng)[0])
            if self.log_threshold is None:
                level = float(np.quantile(sites.level, self.quantile, method="lower"))
            if self._needs_peak:
                best = np.lexsort((-states.log_density, -sites.level))
                top = states.take(best[: max(int((sites.level > level).sum()), 2)])
                scale, direction = self._fit_step(integrand, top, pilot)
        if self.step_size is not None:
            direction = None if direction is None else _unit(scale @ direction)
            scale = self.step_size * np.eye(len(scale))
        has_threshold, margin = "threshold" in self.acceptance, self.log_margin
        if "monotonic" in self.acceptance and margin is None:
            # Something must stop the chain that runs downhill.
            margin = -np.inf if has_threshold else level
        threshold = level if has_threshold else -np.inf
        symmetrizing = "symmetrizing" in self.acceptance
        return Rule(scale, direction, self.noise, threshold, symmetrizing, margin)

    def _fit_step(
        self, integrand: Integrand, top: States, budget: int
    ) -> tuple[Array, Array | None]:
        """Size the step by the peak that the best pilot point lies on.

        A line gains most where the `top` points spread furthest beyond that peak.
        """
        if np.isfinite(top.log_density[0]):
            shape = climb_from_starts(integrand.engine, top.take([0]), budget // 2)[0][0].scale
        else:
            shape = np.diag(np.ptp(top.point, axis=0) / _LONGEST)
        white = whiten(top.point, top.point.mean(axis=0), shape)
        if self.direction is None:
            direction = np.linalg.svd(white, full_matrices=False)[2][0]
        else:
            direction = _unit(self.direction @ whitener(shape))
        step = max(_STEP[self.kernel], float(np.ptp(white @ direction)) / _LONGEST)
        return step * shape, direction if self.kernel == "linear" else None


def _acceptance(kernel: str, acceptance: Any) -> tuple[str, ...]:
    if acceptance is None:
        return _ACCEPTANCE if kernel == "langevin" else _ACCEPTANCE[:1]
    names = tuple(acceptance) if isinstance(acceptance, list | tuple | set) else (acceptance,)
    for name in names or (None,):
        check_choice("acceptance", name, _ACCEPTANCE)
    if kernel == "langevin" and "symmetrizing" not in names:
        raise InputError(
            'Langevin kernels are not jointly symmetric by themselves. Add "symmetrizing" to '
            "`acceptance`; the estimate would be biased without it."
        )
    return names


def _direction(kernel: str, direction: Any, dim: int) -> Array:
    if kernel != "linear":
        raise InputError('`direction` belongs to `kernel="linear"`. Leave one of them out.')
    vector = np.atleast_1d(as_floats("direction", direction))
    if vector.shape != (dim,) or not np.isfinite(vector).all() or not vector.any():
        raise InputError(
            f"`direction` must be {dim} finite numbers, one for each unconstrained dimension, and "
            f"not all zero. Got {vector}."
        )
    return _unit(vector)


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)
