"""A plain function as a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_mcis.aliases import Array
from arviz_mcis.data.alignment import in_order_of
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.labels import as_names, label_points
from arviz_mcis.data.outline import Outline
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.columns import read_columns
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.likelihood import LikelihoodDensity
from arviz_mcis.targets.scipy_prior import SciPyPrior
from arviz_mcis.targets.user_function import UserFunction
from arviz_mcis.validation import as_floats, check_size


class Target:
    """A black-box model on R^d.

    Parameters
    ----------
    log_density : callable
        Maps a point ``(d,)`` to its log density, or to ``-inf`` outside the support. For the
        evidence to mean something, it is the log prior plus the log likelihood with all constants.
        Of a tuple, such as emcee's value with blobs, the first item counts.
    initial_point : array_like
        Where the chains start: ``(d,)``, or ``(chains, d)`` for one start each.
    grad : callable, optional
        Maps a point to the gradient ``(d,)`` of the log density. Langevin kernels need it.
    vectorized : bool, default False
        Whether both callables take many points ``(n, d)`` and return ``(n,)`` and ``(n, d)``.
    var_names : sequence of str, optional
        Names of the d scalars. By default they form one vector variable ``x``.

    See Also
    --------
    Target.from_likelihood : With a prior, which brings bounds and a search for modes.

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
        _check_functions("log_density", log_density, grad)
        if isinstance(var_names, list | tuple):
            initial_point = in_order_of(var_names, initial_point)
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
        self._with_prior: LikelihoodDensity | None = None

    @classmethod
    def from_likelihood(
        cls,
        log_likelihood: Callable[[Any], Any],
        prior: Sequence[Any] | Mapping[str, Any],
        *,
        grad: Callable[[Any], Any] | None = None,
        vectorized: bool = False,
    ) -> "Target":
        """Make a model from a likelihood and independent priors.

        The prior gives the bounds and the starts, and lets `sample` and `reweight` search for
        modes. The function and the results see the parameters on their own scale.

        Parameters
        ----------
        log_likelihood : callable
            Maps the parameters ``(d,)``, in the order of `prior`, to the log likelihood with all
            its constants. If `prior` is a dict, it may index them by name instead.
        prior : list or dict of frozen SciPy distributions
            Continuous and univariate. One with vector parameters stands for a vector. A list makes
            one variable ``x``, and a dict one for each name.
        grad : callable, optional
            Maps the parameters to the gradient ``(d,)`` of the log likelihood alone.
        vectorized : bool, default False
            Whether both callables take many points ``(n, d)`` and return ``(n,)`` and ``(n, d)``.

        Returns
        -------
        Target

        Examples
        --------
        >>> from scipy import stats
        >>> import arviz_mcis as mcis
        >>> target = mcis.Target.from_likelihood(
        ...     lambda x: stats.binom.logpmf(2, 10, x[:, 0]),
        ...     {"rate": stats.uniform(0, 1)},
        ...     vectorized=True,
        ... )
        >>> idata = mcis.reweight(mcis.sample(model=target, random_seed=1))
        >>> round(mcis.evidence(idata).log_evidence, 1)  # log(1 / 11)
        -2.4
        """
        _check_functions("log_likelihood", log_likelihood, grad)
        factors = SciPyPrior(prior)
        density = LikelihoodDensity(log_likelihood, factors, grad, bool(vectorized))
        median = factors.constrain(factors.quantiles(np.full((1, factors.dim), 1 / 2)))[0]
        target = cls(density.log_posterior, median, vectorized=vectorized)
        target.var_names = None if factors.shapes is None else tuple(factors.shapes)
        target._with_prior = density
        return target

    def _density(self) -> Density:
        return getattr(self, "_with_prior", None) or FunctionDensity(self)

    def __repr__(self) -> str:
        return f"Target(dim={self.initial_point.shape[-1]}, var_names={self.var_names})"


def _check_functions(name: str, function: Any, grad: Any) -> None:
    if not callable(function) or not (grad is None or callable(grad)):
        raise InputTypeError(
            f"`{name}` and `grad` must be functions of a point. Pass the function itself, not its "
            "value."
        )


class FunctionDensity(Density):
    """The density of a `Target`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.dim = target.initial_point.shape[-1]
        self.vectorized = target.vectorized
        self._log_density = UserFunction(target.log_density, "log_density", self.vectorized)
        self._grad = target.grad and UserFunction(
            target.grad, "grad", self.vectorized, (self.dim,), target.var_names
        )

    @property
    def blocks(self) -> dict[str, slice]:
        """The columns of each variable."""
        if self.target.var_names is None:
            return super().blocks
        return {name: slice(at, at + 1) for at, name in enumerate(self.target.var_names)}

    @property
    def has_gradient(self) -> bool:
        """Whether the target was given `grad`."""
        return self.target.grad is not None

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Call the user's functions. The gradient is not asked for outside the support."""
        log_density = self._log_density(points)
        slope = None
        if gradient and self._grad is not None:
            slope = np.zeros(points.shape)
            inside = np.isfinite(log_density)
            slope[inside] = self._grad(points[inside])
        return Evaluation(log_density, np.empty((len(points), 0)), slope)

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

    def normalization(self) -> Normalization:
        """Mark the model as one whose priors cannot be seen."""
        return Normalization(outline=Outline({}))

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the points."""
        return self._relabelled(label_points(points, self.target.var_names))

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Read the named variables, or else all variables."""
        return read_columns(posterior, list(self.blocks), self.dim, self._log_density)
