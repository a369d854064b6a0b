"""The distribution that independent starts are drawn from: a model's prior, or the user's."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special, stats

from arviz_mcis.aliases import Array
from arviz_mcis.checks.samplers import SUPPORT, SUPPORT_UNKNOWN
from arviz_mcis.core.sobol import sobol_points
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States

#: Steps that look for mass outside a bounded distribution. More find a smaller leak.
_PROBES = 400
#: The finite difference for a gradient, in interquartile ranges.
_DIFFERENCE = 1e-5


class Initial(ABC):
    """A normalised density on the model's unconstrained space."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points ``(count, d)``."""

    @abstractmethod
    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``."""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """Return the gradient of the log density, or something close to it."""

    @abstractmethod
    def quantiles(self, uniform: Array) -> Array | None:
        """Map `uniform` points ``(n, d + 1)`` to this distribution, if such a map is known."""

    def excludes(self, points: Array) -> Array:
        """Return which `points` could never be drawn, although the target may allow them."""
        return np.zeros(len(points), bool)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return `count` independent points and their log density."""
        return self._with_density(self.sample(count, rng))

    def draw_evenly(
        self, count: int, dim: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array | None]:
        """Return Sobol points with their log density and scrambles, or else independent ones."""
        uniform, scramble = sobol_points(count, dim + 1, rng)
        if (points := self.quantiles(uniform)) is None:
            return *self.draw(count, rng), None
        return *self._with_density(points), scramble

    def _with_density(self, points: Array) -> tuple[Array, Array]:
        log_density = self.log_density(points)
        if bad := int((~np.isfinite(log_density) | ~np.isfinite(points).all(axis=1)).sum()):
            raise InputError(
                f"{bad} of {len(points)} draws from the initial distribution, or their log "
                "densities, are not finite. Check its parameters, or pass a narrower one as "
                "`initial=`."
            )
        return points, log_density


class _Prior(Initial):
    def __init__(self, density: Density) -> None:
        self.density = density

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.density.sample_prior(count, rng)

    def quantiles(self, uniform: Array) -> Array | None:
        return self.density.prior_quantiles(uniform[:, :-1])

    def log_density(self, points: Array) -> Array:
        return np.fmax(self.density.log_prior(points).log_density, -np.inf)

    def gradient(self, points: Array) -> Array:
        return np.asarray(self.density.log_prior(points, gradient=True).gradient)


class _Frozen(Initial):
    """A multivariate SciPy distribution, or a univariate one for each coordinate."""

    def __init__(self, frozen: Any, dim: int) -> None:
        self.frozen, self.dim = frozen, dim
        self.univariate = hasattr(frozen, "ppf")
        try:
            points = self.sample(max(dim + 1, 20), np.random.default_rng(0))
            self.log_density(points)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`initial` must give points with the model's {dim} unconstrained dimensions, but "
                f"drawing from it failed: {error}. Use a frozen multivariate distribution of that "
                f"dimension, or a univariate one whose parameters are scalars or have length {dim}."
            ) from error
        self.step = _DIFFERENCE * stats.iqr(points, axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        size = (count, self.dim) if self.univariate else count
        points = np.asarray(self.frozen.rvs(size=size, random_state=rng), dtype=np.float64)
        return points.reshape(count, self.dim)

    def quantiles(self, uniform: Array) -> Array | None:
        frozen = self.frozen
        if self.univariate:
            return np.asarray(frozen.ppf(uniform[:, :-1]), dtype=np.float64)
        try:
            if isinstance(frozen, type(stats.multivariate_normal())):
                normal = special.ndtri(uniform[:, :-1])
                return frozen.mean + normal @ np.linalg.cholesky(frozen.cov).T
            if isinstance(frozen, type(stats.multivariate_t())):
                base = StudentMixture.single(
                    frozen.loc, np.linalg.cholesky(frozen.shape), frozen.df
                )
                return Surrogate.of(base).quantiles(uniform)
        except np.linalg.LinAlgError:  # SciPy can draw from a nearly singular one all the same.
            pass
        return None

    def log_density(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.frozen.logpdf(points))
        values = values.sum(axis=1) if self.univariate else values.reshape(len(points))
        return np.fmax(values, -np.inf)

    def gradient(self, points: Array) -> Array:
        shifts = np.diag(self.step)
        with np.errstate(invalid="ignore"):
            rise = [self.log_density(points + s) - self.log_density(points - s) for s in shifts]
        return np.nan_to_num(np.transpose(rise) / (2 * self.step), posinf=0.0, neginf=0.0)

    def excludes(self, points: Array) -> Array:
        return np.isneginf(self.log_density(points))


def as_initial(initial: Any, density: Density) -> Initial:
    """Return the distribution that the argument `initial` stands for."""
    if initial is None:
        return _Prior(density)
    if callable(initial) or not (hasattr(initial, "rvs") and hasattr(initial, "logpdf")):
        raise InputTypeError(
            "`initial` must be a frozen continuous SciPy distribution, such as "
            f"`scipy.stats.norm(0, 10)`, got {type(initial).__name__}."
        )
    return _Frozen(initial, density.dim)


def support_checks(
    engine: Engine, initial: Initial, states: States, log_weight: Array, rng: np.random.Generator
) -> tuple[Check, ...]:
    """Look for mass just outside a bounded `initial`, which no weight can reveal.

    Weighted points take a step of the posterior's own size. Only those that leave are evaluated.
    """
    weight = normalize(log_weight)
    start, first, second = rng.choice(weight.size, (3, _PROBES), p=weight)
    probes = states.point[start] + rng.random((_PROBES, 1)) * (
        states.point[first] - states.point[second]
    )
    outside = initial.excludes(probes)
    if not outside.any():
        return ()
    # An exception is not dropped here: nothing else would look beyond the bounds.
    found, error = engine.attempt(probes[outside])
    if isinstance(error, Exception):  # A check must not cost the draws.
        return (SUPPORT_UNKNOWN.failed(error=error),)
    if error is not None:
        raise error
    rise = np.fmax(found.log_density, -np.inf) - states.log_density[start[outside]]
    leak = float(np.exp(np.minimum(rise, 0.0)).sum() / _PROBES)
    return (SUPPORT.require(leak < SUPPORT.limit / np.sqrt(kish_ess(weight)), leak),)
