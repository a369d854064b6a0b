"""A plain function as a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import numeric_rows
from arviz_mcis.data.labels import as_names, label_points
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.validation import as_floats, check_size


class Target:
    """A black-box model on R^d.

    Parameters
    ----------
    log_density : callable
        Maps a point ``(d,)`` to its log density, or to ``-inf`` outside the support. For the
        evidence to mean something, it is the log prior plus the log likelihood with all constants.
    initial_point : array_like
        Where the chains start: ``(d,)``, or ``(chains, d)`` for one start each.
    grad : callable, optional
        Maps a point to the gradient ``(d,)`` of the log density. Langevin kernels need it.
    vectorized : bool, default False
        Whether both callables take many points ``(n, d)`` and return ``(n,)`` and ``(n, d)``.
    var_names : sequence of str, optional
        Names of the d scalars. By default they form one vector variable ``x``.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0, 0.0], var_names=["a", "b"])
    >>> target
    Target(dim=2, var_names=('a', 'b'))
    """

    def __init__(
        self,
        log_density: Callable[[Array], Any],
        initial_point: ArrayLike,
        *,
        grad: Callable[[Array], Any] | None = None,
        vectorized: bool = False,
        var_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(log_density) or not (grad is None or callable(grad)):
            raise InputTypeError(
                "`log_density` and `grad` must be functions of a point. Pass the function itself, "
                "not its value."
            )
        start = np.array(as_floats("initial_point", initial_point), ndmin=1)
        if start.ndim > 2 or start.size == 0:
            raise InputError(
                f"`initial_point` must have shape (d,) or (chains, d), got shape {start.shape}."
            )
        if not np.isfinite(start).all():
            raise InputError("`initial_point` holds NaN or infinite values. Give a finite start.")
        check_size(1, start.shape[-1])
        self.log_density = log_density
        self.initial_point = start
        self.grad = grad
        self.vectorized = bool(vectorized)
        self.var_names = as_names(var_names, start.shape[-1])

    def __repr__(self) -> str:
        return f"Target(dim={self.initial_point.shape[-1]}, var_names={self.var_names})"


class FunctionDensity(Density):
    """The density of a `Target`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.dim = target.initial_point.shape[-1]
        self.vectorized = target.vectorized

    @property
    def has_gradient(self) -> bool:
        """Whether the target was given `grad`."""
        return self.target.grad is not None

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Call the user's functions. The gradient is not asked for outside the support."""
        log_density = self._call(self.target.log_density, "log_density", points, ())
        slope = None
        if gradient and self.target.grad is not None:
            slope = np.zeros(points.shape)
            inside = np.isfinite(log_density)
            if inside.any():
                slope[inside] = self._call(self.target.grad, "grad", points[inside], (self.dim,))
        return Evaluation(log_density, np.empty((len(points), 0)), slope)

    def _call(
        self, function: Callable[[Array], Any], name: str, points: Array, shape: tuple[int, ...]
    ) -> Array:
        points = points.copy()  # The function may write to its argument.
        if self.vectorized:
            values = function(points)
        elif shape:
            values = [np.array(function(point)) for point in points]  # It may reuse its buffer.
        else:
            values = [function(point) for point in points]
        try:
            if not self.vectorized and any(value is None for value in values):
                raise TypeError
            return np.array(values, dtype=np.float64).reshape(len(points), *shape)
        except (TypeError, ValueError):
            pass
        expected = (len(points), *shape) if self.vectorized else shape
        returned = [values] if self.vectorized else values
        try:
            # Scalars and one-element arrays may be mixed, as with `return -np.inf` in one branch.
            return np.array(
                [np.asarray(value + 0.0).reshape(expected) for value in returned], dtype=np.float64
            ).reshape(len(points), *shape)
        except (TypeError, ValueError) as error:
            given = points.shape if self.vectorized else points.shape[1:]
            got = getattr(returned[0], "shape", type(returned[0]).__name__)
            raise InputError(
                f"`{name}` must return numbers of shape {expected} for an input of shape {given}, "
                f"but returned {got}. Check the function and `vectorized={self.vectorized}`."
            ) from error

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Return the starts that the user gave."""
        start = self.target.initial_point
        if start.ndim == 2 and len(start) not in (1, chains):
            raise InputError(
                f"`initial_point` has shape {start.shape}, but there are {chains} chains. Pass "
                f"`chains={len(start)}`, or one start of shape ({self.dim},)."
            )
        points = np.array(np.broadcast_to(start, (chains, self.dim)))
        evaluation = self.evaluate(points)
        bad = np.flatnonzero(~np.isfinite(evaluation.log_density))
        if bad.size:
            raise InputError(
                f"The log density is {evaluation.log_density[bad[0]]} at the initial point "
                f"{points[bad[0]]}. Choose an `initial_point` where it is finite."
            )
        return points, evaluation

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the points."""
        return label_points(points, self.target.var_names)

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Stack the named variables, or else all variables in their order."""
        present = [str(name) for name in posterior.data_vars]
        names = list(self.target.var_names or ["x"])
        if not set(names) <= set(present):
            if set(names) & set(present):
                raise InputError(
                    f"The target's variables are {names}, but the trace has {present}. Make "
                    "`var_names` match the trace."
                )
            names = present
        rows = np.concatenate([numeric_rows(posterior[name]) for name in names])
        if len(rows) != self.dim:
            raise InputError(
                f"The target has {self.dim} dimensions, but the trace's variables {names} hold "
                f"{len(rows)} values. Name the parameters with `var_names`, or drop the others."
            )
        return np.ascontiguousarray(np.moveaxis(rows, 0, -1), dtype=np.float64)
