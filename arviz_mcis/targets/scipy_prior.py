"""A prior made of SciPy distributions, on unconstrained space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.data.labels import as_names
from arviz_mcis.data.outline import Outline, parameter_text
from arviz_mcis.errors import InputError, InputTypeError

#: Within so many floating-point steps of a bound, or this share of an interval if that is less, the
#: prior is continued as a power of the distance. Nearer in, rounding hides the distance.
_RESOLVED_STEPS = 1e4
_RESOLVED_SHARE = 0.01
_SMALLEST = 1e-300
#: The finite difference for the prior's gradient, in interquartile ranges.
_DIFFERENCE = 1e-5
_QUARTILES = (0.25, 0.75)


class _Factor:
    """The prior of one variable, whose `shape` is that of the distribution's parameters."""

    def __init__(self, name: str, distribution: Any) -> None:
        quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        is_discrete = hasattr(distribution, "pmf") and not hasattr(distribution, "pdf")
        if quantile is None or is_discrete or not hasattr(distribution, "support"):
            raise InputTypeError(
                f"The prior of {name} must be a frozen, continuous, univariate SciPy distribution, "
                f"such as `stats.norm(0, 10)`, got {distribution!r}. Sum a discrete parameter out "
                "of the likelihood, and build a joint prior from independent parts."
            )
        try:
            median = np.asarray(quantile(1 / 2), float)
        except TypeError as error:
            raise InputTypeError(f"The prior of {name} lacks parameters: {error}.") from error
        if not np.isfinite(median).all():
            raise InputError(
                f"The prior of {name} has invalid parameters. SciPy takes a location and a "
                "positive scale: `stats.uniform(low, high - low)`."
            )
        self.distribution = distribution
        self.quantile = quantile
        self.shape = median.shape
        self.size = median.size
        family = getattr(getattr(distribution, "dist", distribution), "name", None)
        support = distribution.support()
        if family == "vonmises":  # Its density repeats, so one turn is taken.
            support = _one_turn(*distribution.args, **distribution.kwds)
        self.low, self.high = (np.broadcast_to(end, self.shape).ravel() for end in support)
        self._is_uniform = family == "uniform"

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of `values` ``(n, size)``."""
        if self._is_uniform:  # SciPy's overhead would be most of the time of a cheap likelihood.
            return np.broadcast_to(-np.log(self.high - self.low), values.shape)
        return self.distribution.logpdf(values.reshape(-1, *self.shape)).reshape(values.shape)

    def described(self) -> list[str]:
        """Return the family and the parameters, as an `Outline` lists them."""
        if (family := getattr(self.distribution, "dist", None)) is None:
            return []
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, self.distribution.args, strict=False)) | self.distribution.kwds
        values = {"loc": 0, "scale": 1} | given
        return [f"scipy.{family.name}", *(parameter_text(values[name]) for name in names)]


def _one_turn(kappa: Any, loc: Any = 0, scale: Any = 1) -> tuple[Any, Any]:
    return loc - np.pi * np.asarray(scale), loc + np.pi * np.asarray(scale)


class SciPyPrior:
    """Independent priors, from a list of distributions or a dict of them by name.

    As in PyMC and Stan, the unconstrained coordinate is the value itself, the log of its distance
    from one bound, or the log odds of its place between two.

    Attributes
    ----------
    shapes : dict or None
        Each variable's shape, if the variables have names.
    blocks : list of slice
        Each variable's columns.
    dim : int
    """

    def __init__(self, prior: Any) -> None:
        is_named = isinstance(prior, Mapping)
        if not (is_named or isinstance(prior, Sequence | np.ndarray)) or not len(prior):
            raise InputTypeError(
                "`prior` must be a list, or a dict by name, of frozen SciPy distributions, such as "
                f"`[stats.norm(0, 10), stats.uniform(0, 1)]`, got {prior!r}."
            )
        entries = prior.items() if is_named else enumerate(prior)
        self._factors = [_Factor(f"parameter {key!r}", entry) for key, entry in entries]
        self.shapes = None
        if is_named:
            names = as_names(list(prior), len(prior)) or ()
            self.shapes = {name: f.shape for name, f in zip(names, self._factors, strict=True)}
        ends = np.cumsum([0, *(factor.size for factor in self._factors)]).tolist()
        self.blocks = list(map(slice, ends[:-1], ends[1:]))
        self.dim = ends[-1]
        self._low = np.concatenate([factor.low for factor in self._factors]).astype(float)
        self._high = np.concatenate([factor.high for factor in self._factors]).astype(float)
        self._has_low, self._has_high = np.isfinite([self._low, self._high])
        self._is_interval = self._has_low & self._has_high
        self._resolved = self._resolved_range()
        first, third = self.quantiles(np.repeat(_QUARTILES, self.dim).reshape(2, -1))
        self._step = _DIFFERENCE * np.nan_to_num(third - first, nan=1, posinf=1)

    def outline(self) -> Outline:
        """Describe the priors. Those of a list have no names by which to match another model's."""
        if self.shapes is None:
            return Outline({"x": []})
        pairs = zip(self.shapes, self._factors, strict=True)
        return Outline({name: factor.described() for name, factor in pairs})

    def _resolved_range(self) -> tuple[Array, Array]:
        """Return the coordinates beyond which rounding hides the distance from a bound."""
        with np.errstate(invalid="ignore"):
            margins = _RESOLVED_STEPS * np.spacing(np.abs([self._low, self._high])) + _SMALLEST
            below, above = np.fmin(margins, _RESOLVED_SHARE * (self._high - self._low))
            least = self.unconstrain(self._low + below)
            most = self.unconstrain(self._high - above)
        # On the open side of one bound, the distance overflows.
        farthest = np.where(self._has_low | self._has_high, -np.log(_SMALLEST), np.inf)
        return np.where(self._has_low, least, -farthest), np.where(self._has_high, most, farthest)

    def constrain(self, points: Array) -> Array:
        """Return the values that `points` ``(..., d)`` stand for, strictly inside the bounds."""
        low, high = self._low, self._high
        with np.errstate(all="ignore"):
            inward = (high - low) * special.expit(-np.abs(points))
            between = np.where(points < 0, low + inward, high - inward)
            beyond = np.where(self._has_low, low + np.exp(points), high - np.exp(-points))
        values = np.where(self._has_low | self._has_high, beyond, points)
        values = np.where(self._is_interval, between, values)
        return np.clip(values, np.nextafter(low, high), np.nextafter(high, low))

    def unconstrain(self, values: Array) -> Array:
        """Undo `constrain`. Values outside the bounds give NaN."""
        low, high = self._low, self._high
        with np.errstate(all="ignore"):
            above = np.where(self._has_low, np.log(np.maximum(values - low, _SMALLEST)), 0)
            below = np.where(self._has_high, np.log(np.maximum(high - values, _SMALLEST)), 0)
        points = np.where(self._has_low | self._has_high, above - below, values)
        return np.where((values < low) | (values > high), np.nan, points)

    def log_derivative(self, points: Array) -> Array:
        """Return the log derivative of `constrain` in each coordinate."""
        with np.errstate(all="ignore"):
            between = np.log(self._high - self._low) + special.log_expit(points)
            between += special.log_expit(-points)
        beyond = np.where(self._has_low, points, np.where(self._has_high, -points, 0))
        return np.where(self._is_interval, between, beyond)

    def quantiles(self, uniform: Array) -> Array:
        """Return the points ``(n, d)`` at which each coordinate has the CDF `uniform`."""
        values = np.empty(uniform.shape)
        for factor, block in zip(self._factors, self.blocks, strict=True):
            levels = uniform[:, block].reshape(-1, *factor.shape)
            values[:, block] = factor.quantile(levels).reshape(len(uniform), -1)
        return self.unconstrain(np.clip(values, self._low, self._high))

    def log_factors(self, values: Array) -> Array:
        """Return the log prior of each of the constrained `values` ``(n, d)``."""
        pairs = zip(self._factors, self.blocks, strict=True)
        with np.errstate(all="ignore"):
            terms = np.hstack([factor.log_density(values[:, block]) for factor, block in pairs])
        return np.where((values < self._low) | (values > self._high), -np.inf, terms)

    def log_density(self, points: Array) -> Array:
        """Return the log density ``(n,)`` of `points`, with the Jacobian."""
        return np.fmax(self._log_terms(points).sum(axis=1), -np.inf)

    def gradient(self, points: Array) -> Array:
        """Return the gradient of `log_density`."""
        with np.errstate(invalid="ignore"):
            rise = self._log_terms(points + self._step) - self._log_terms(points - self._step)
        return np.nan_to_num(rise / (2 * self._step), posinf=0, neginf=0)

    def _log_terms(self, points: Array) -> Array:
        edge = np.clip(points, *self._resolved)
        terms = self.log_factors(self.constrain(edge))
        if (excess := points - edge).any():
            inner = self.log_factors(self.constrain(edge - np.sign(excess)))
            with np.errstate(all="ignore"):
                terms = np.where(excess != 0, terms + (terms - inner) * np.abs(excess), terms)
        return terms + self.log_derivative(points)
