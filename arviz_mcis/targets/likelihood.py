"""A likelihood function with a prior, as a density on unconstrained space."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.labels import label_arrays
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.columns import read_columns
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.engine import Engine
from arviz_mcis.targets.scipy_prior import SciPyPrior
from arviz_mcis.targets.user_function import UserFunction
from arviz_mcis.validation import unmasked

#: Prior draws tried for the chains' starts. More find a smaller region of finite likelihood.
_MAX_START_DRAWS = 4096


class LikelihoodDensity(Density):
    """The density of `Target.from_likelihood`, whose arguments it takes."""

    def __init__(
        self, log_likelihood: Callable, prior: SciPyPrior, grad: Callable | None, vectorized: bool
    ) -> None:
        self.prior = prior
        self.dim = prior.dim
        self.vectorized = vectorized
        self._log_likelihood = UserFunction(
            _ByName(log_likelihood, prior), "log_likelihood", vectorized
        )
        names = None if prior.shapes is None else tuple(prior.shapes)
        self._grad = grad and UserFunction(
            _ByName(grad, prior), "grad", vectorized, (self.dim,), names
        )

    @property
    def has_gradient(self) -> bool:
        """Whether the likelihood was given `grad`."""
        return self._grad is not None

    @property
    def has_prior(self) -> bool:
        """Always true."""
        return True

    @property
    def blocks(self) -> dict[str, slice]:
        """The columns of each variable."""
        if self.prior.shapes is None:
            return super().blocks
        return dict(zip(self.prior.shapes, self.prior.blocks, strict=True))

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate the prior, and the likelihood wherever the prior is not zero."""
        return self._times_likelihood(points, *self._prepared(points, gradient))

    def evaluate_each(self, points: Array, gradient: bool = False) -> Iterator[Evaluation]:
        """Evaluate the prior at all `points` together, and the likelihood at one after another."""
        values, log_prior, slope = self._prepared(points, gradient)
        for row in range(len(points)):
            one = np.s_[row : row + 1]
            own_slope = None if slope is None else slope[one]
            yield self._times_likelihood(points[one], values[one], log_prior[one], own_slope)

    def _prepared(self, points: Array, gradient: bool) -> tuple[Array, Array, Array | None]:
        """Return the constrained values, and the log prior with its gradient."""
        prior = self.log_prior(points, gradient and self.has_gradient)
        return self.prior.constrain(points), prior.log_density, prior.gradient

    def _times_likelihood(
        self, points: Array, values: Array, log_density: Array, slope: Array | None
    ) -> Evaluation:
        """Add the likelihood to the prior's `log_density` and `slope`, in place."""
        inside = np.isfinite(log_density)
        log_density[inside] += self._log_likelihood(values[inside])
        if slope is not None and self._grad is not None:
            inside = np.isfinite(log_density)
            derivative = np.exp(self.prior.log_derivative(points[inside]))
            slope[inside] += derivative * self._grad(values[inside])
        return Evaluation(log_density, np.empty((len(points), 0)), slope)

    def log_posterior(self, values: Array) -> Any:
        """Return the log prior plus the log likelihood at constrained `values` ``(..., d)``."""
        rows = np.asarray(values, float).reshape(-1, self.dim)
        total = self.prior.log_factors(rows).sum(axis=1)
        inside = np.isfinite(total)
        total[inside] += self._log_likelihood(rows[inside])
        return total.reshape(np.shape(values)[:-1])[()]

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Return prior draws at which the likelihood is finite."""
        points, log_density = np.empty((0, self.dim)), np.empty(0)
        engine = Engine(Workers(self, cores=1))
        tried = 0
        while len(points) < chains and tried < _MAX_START_DRAWS:
            drawn = self.sample_prior(max(chains, tried), rng)
            heights = engine.explore(drawn).log_density
            points = np.r_[points, drawn[np.isfinite(heights)]]
            log_density = np.r_[log_density, heights[np.isfinite(heights)]]
            tried += len(drawn)
        if not len(points):
            raise InputError(
                f"The log likelihood is not finite at any of {tried} draws from the prior. Check "
                "the function, or narrow the prior to where the model is defined."
            )
        rows = np.arange(chains) % len(points)
        return points[rows], Evaluation(log_density[rows], np.empty((chains, 0)))

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the constrained values."""
        values = self.prior.constrain(points)
        named = {"x": values} if self.prior.shapes is None else _by_name(values, self.prior)
        return self._relabelled(label_arrays(named, points.shape[:2], None))

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Read the named variables, or else all variables."""
        values = read_columns(posterior, list(self.blocks), self.dim, self.log_posterior)
        return self.prior.unconstrain(values)

    def normalization(self) -> Normalization:
        """Describe the priors, which SciPy has normalised."""
        return Normalization(outline=self.prior.outline())

    def log_jacobian(self, points: Array) -> Array:
        """Return the log Jacobian of the prior's transforms."""
        return self.prior.log_derivative(points).sum(axis=1)

    def prior_quantiles(self, uniform: Array) -> Array:
        """Map each coordinate through its prior's quantile function."""
        return self.prior.quantiles(uniform)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the prior."""
        return self.prior.quantiles(rng.random((count, self.dim)))

    def log_prior(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate the prior."""
        slope = self.prior.gradient(points) if gradient else None
        return Evaluation(self.prior.log_density(points), np.empty((len(points), 0)), slope)


class _ByName:
    """A function that gets an array, or a dict once it has tried to index that array by a name."""

    def __init__(self, function: Callable, prior: SciPyPrior) -> None:
        self._function = function
        self._prior = prior
        self._wants_dict = False

    def __call__(self, values: Array) -> Any:
        if not self._wants_dict:
            try:
                return self._function(values)
            except IndexError as error:
                if self._prior.shapes is None or "only integers" not in str(error):
                    raise
        result = self._function(_by_name(values, self._prior))
        self._wants_dict = True
        if isinstance(result, Mapping):  # A gradient.
            parts = [unmasked(result[name]) for name in self._prior.shapes or ()]
            return np.concatenate([np.reshape(p, (*values.shape[:-1], -1)) for p in parts], axis=-1)
        return result


def _by_name(values: Array, prior: SciPyPrior) -> dict[str, Array]:
    assert prior.shapes is not None
    return {
        name: values[..., block].reshape((*values.shape[:-1], *shape))[()]
        for (name, shape), block in zip(prior.shapes.items(), prior.blocks, strict=True)
    }
