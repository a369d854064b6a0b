"""The one interface through which samplers and weighting methods see a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups, check_values
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_size


class Evaluation(NamedTuple):
    """A model evaluated at ``n`` points.

    Attributes
    ----------
    log_density : (n,) array
        With the Jacobian. -inf outside the support; NaN is passed on as it is.
    outputs : (n, output_size) array
        What `Density.to_dataset` needs besides the point. It comes from the same call as the log
        density, so an expensive Deterministic is not paid for twice.
    gradient : (n, d) array or None
    """

    log_density: Array
    outputs: Array
    gradient: Array | None = None


class Density(ABC):
    """An unnormalised log density on R^d. Instances can be pickled with cloudpickle.

    Attributes
    ----------
    dim : int
    output_size : int
        Columns of `Evaluation.outputs`.
    vectorized : bool
        Whether `evaluate` treats its rows together. Rounding may then depend on the batch, so
        callers must batch in the same way whatever the number of workers.
    """

    dim: int
    output_size: int = 0
    vectorized: bool = False

    @property
    @abstractmethod
    def has_gradient(self) -> bool:
        """Whether ``evaluate(..., gradient=True)`` works."""

    @property
    def batched(self) -> bool:
        """Whether `evaluate_batch` is more than a loop. If not, callers may go point by point."""
        return self.vectorized

    @abstractmethod
    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate a few `points` ``(n, d)`` with as little overhead as possible."""

    def evaluate_batch(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate many `points` ``(n, d)``. Rounding may depend on the batch."""
        return self.evaluate(points, gradient)

    def evaluate_each(self, points: Array, gradient: bool = False) -> Iterator[Evaluation]:
        """Evaluate `points` ``(n, d)`` one by one, so that a failure loses no other point."""
        return (self.evaluate(row, gradient) for row in points[:, None])

    @abstractmethod
    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Return starts ``(chains, d)`` and their evaluation. Their density is finite."""

    @abstractmethod
    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label `points` ``(chain, draw, d)`` with the user's names, on the constrained scale."""

    @abstractmethod
    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Return labelled draws as points ``(chain, draw, d)``."""

    def check_trace(self, groups: Groups, evaluation: Evaluation) -> None:  # noqa: B027
        """Raise if the trace was not sampled from this model.

        `evaluation` is that of all posterior draws, chain after chain.
        """

    @property
    def blocks(self) -> dict[str, slice]:
        """The columns of a point that belong to each free variable."""
        return {"x": slice(0, self.dim)}

    def for_calls(self, count: int) -> "Density":
        """Return this density, ready for `count` calls of `evaluate`. Rounding may depend on it."""
        return self

    def doubts(self, points: Array) -> tuple[str, ...]:
        """Return reasons to doubt the evidence of a run that ended with `points` ``(n, d)``."""
        return ()

    def check_size(self, count: int) -> None:
        """Refuse to keep `count` points if they, or their outputs, are past the stated limits."""
        check_size(count, self.dim)
        check_values(count, count * self.output_size)

    def data_groups(self) -> Groups:
        """Return `observed_data` and `constant_data`, where the model has them."""
        return {}

    def normalization(self) -> Normalization:
        """Check whether the prior integrates to one."""
        return Normalization()

    @property
    def has_prior(self) -> bool:
        """Whether there is a proper prior, so that `sample_prior` and `log_prior` work."""
        return False

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points ``(count, d)`` that have the normalised density `log_prior`."""
        raise _no_prior()

    def prior_quantiles(self, uniform: Array) -> Array | None:
        """Map `uniform` points ``(n, d)`` of the unit cube to the prior, if such a map is known."""
        return None

    def log_prior(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate the prior, with the Jacobian, at `points` ``(n, d)``."""
        raise _no_prior()


def _no_prior() -> InputError:
    return InputError(
        "This model has no prior to start from. Make it with `Target.from_likelihood`, or pass "
        "`initial=`, a frozen SciPy distribution that covers the target."
    )
