"""The one interface through which samplers and weighting methods see a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups, check_values
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError
from arviz_mcis.targets.labels import Labels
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
    labels : Labels or None
        The names and data of a library's model. A plain function has none.
    """

    dim: int
    output_size: int = 0
    vectorized: bool = False
    labels: Labels | None = None
    _labelled_as: xr.Dataset | None = None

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

    def labelled_like(self, draws: xr.Dataset) -> "Density":
        """Return this density, with a `to_dataset` that gives the dims and coords of `draws`."""
        if self.labels is not None:
            return self
        # A copy, since a slice would keep all the draws alive.
        return self._twin(_labelled_as=draws.isel(draw=[], missing_dims="ignore").copy(deep=True))

    def _twin(self, **changes: Any) -> Self:
        """Return a density that shares all with this one but `changes`."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    def _relabelled(self, draws: xr.Dataset) -> xr.Dataset:
        """Give a plain function's `draws`, which are read by position, the trace's labels."""
        if (like := self._labelled_as) is None:
            return draws
        arrays = {}
        for name, array in draws.data_vars.items():
            if name in like and array.ndim > 2 and like[name].shape[2:] == array.shape[2:]:
                dims = like[name].dims[2:]
                array = array.rename(dict(zip(array.dims[2:], dims, strict=True)))
                array = array.assign_coords({dim: like[dim].to_numpy() for dim in dims})
            arrays[name] = array
        return xr.Dataset(arrays)

    def as_stored_by(
        self, sampler: str | None, draws: xr.Dataset, points: Array, log_density: Array
    ) -> Iterator[Array]:
        """Yield what the library `sampler` may have stored, up to its sign and a constant.

        `draws` are the labelled `points`, at which this model has `log_density`. Nothing is
        yielded if the library's transforms, and so its Jacobians, are not known to be ours.
        """
        return iter(())

    def log_jacobian(self, points: Array) -> Array | None:
        """Return the part of the log density at `points` that the transforms add, if known."""
        return None

    def rounding(self, points: Array) -> float:
        """Return how far the library's own arithmetic may move the log density at `points`."""
        return 0.0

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
