"""A NumPyro model as a density."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError, require
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.labels import Labels, lay_out
from arviz_mcis.targets.numpyro import reference
from arviz_mcis.targets.numpyro.handlers import WithoutLikelihood
from arviz_mcis.targets.numpyro.pointwise import Pointwise
from arviz_mcis.targets.numpyro.prior import Prior
from arviz_mcis.targets.numpyro.rows import RowFunction, tracing
from arviz_mcis.targets.numpyro.sites import by_name
from arviz_mcis.targets.numpyro.tails import StableTails
from arviz_mcis.targets.starts import uniform_starts
from arviz_mcis.validation import check_size

#: Libraries whose stored log density uses NumPyro's transforms.
_SAMPLERS = ("numpyro", "arviz_mcis")


class NumPyroDensity(Density):
    """The log density of a model's unconstrained latent sites, with discrete ones summed out.

    Its outputs are those sites on the constrained scale, then the deterministic sites.

    Parameters
    ----------
    model : callable
        A NumPyro model that needs no more arguments.
    like : Dataset, optional
        A posterior whose dims, coords and choice of deterministic sites are followed.
    version : Version, optional
        The way to evaluate `model`, if it has been held to NumPyro's own density already.
    """

    vectorized = True
    labels: Labels

    def __init__(
        self,
        model: Callable[[], Any],
        like: xr.Dataset | None = None,
        version: reference.Version | None = None,
    ) -> None:
        self._model = model
        self._like = None if like is None else like.isel(draw=[], missing_dims="ignore")
        self._is_checked = False
        if version is None:
            version, sites = reference.faithful_version(model)
        else:
            sites = version.sites(model)
        self._version, self.sites = version, sites
        self._free = lay_out(self._layout(name) for name in sites.free)
        self._outputs = lay_out(self._layout(name) for name in sites.free + self._derived())
        self.labels = sites.labels().following(self._like, self._outputs)
        self.dim = sites.dim
        self.output_size = self._outputs[-1].columns.stop
        check_size(1, self.dim)
        self.prior = Prior(sites)
        self._pointwise = Pointwise(sites, self.labels, self._free)
        self._unconstrain = RowFunction(self._point, sites.double)
        self._functions = {
            (gradient, prior): RowFunction(
                partial(self._evaluate, gradient=gradient, prior=prior), sites.double
            )
            for gradient in (False, True)
            for prior in (False, True)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._like, self._version)

    def _check(self) -> None:
        """Refuse a density that is random, or not its run's. Predictions need neither."""
        if not self._is_checked:
            self.sites.check_has_density()
            reference.check_run(self._model, self.sites, self._functions[False, False])
            self._is_checked = True

    def _layout(self, name: str) -> tuple[str, tuple[int, ...], str]:
        value = np.asarray(self.sites.example[name]["value"])
        return name, value.shape, "float64" if value.dtype.kind == "f" else value.dtype.name

    def _derived(self) -> list[str]:
        """Return the deterministic sites that are real functions of a point."""
        if self.sites.discrete:
            return []
        return [
            name
            for name in self.sites.names("deterministic")
            if name not in self.sites.random
            if self._like is None or name in self._like
            if isinstance(value := self.sites.example[name]["value"], jax.Array | np.ndarray)
            if value.dtype.kind in "biuf"
        ]

    def _log_density(self, point: Any, prior: bool = False) -> Any:
        sites = self.sites
        model = WithoutLikelihood(sites.model, sites.observed) if prior else sites.model
        model = StableTails(model)
        if sites.discrete:
            require("funsor", "numpyro")
            from numpyro.contrib.funsor import config_enumerate, enum

            model = enum(config_enumerate(model), -sites.plate_nesting() - 1)
        values = by_name(sites.slots, point)
        return -potential_energy(model, (), {}, values, enum=bool(sites.discrete))

    def _evaluate(self, point: Any, gradient: bool, prior: bool) -> tuple[Any, ...]:
        """Return the fields of an `Evaluation` at one point."""
        log_density = partial(self._log_density, prior=prior)
        outputs = jnp.empty(0) if prior else self._constrain(point)
        if not gradient:
            return log_density(point), outputs
        value = log_density(point)
        slope = self._differentiate(log_density)(point)  # type: ignore[misc]
        return value, outputs, jnp.where(jnp.isfinite(value), slope, 0.0)

    def _constrain(self, point: Any) -> Any:
        model = handlers.seed(self.sites.model, 0)
        values = by_name(self.sites.slots, point)
        values = constrain_fn(model, (), {}, values, return_deterministic=True)
        return jnp.concatenate([jnp.ravel(values[x.name]) for x in self._outputs], dtype=float)

    def _point(self, constrained: Any) -> tuple[Any]:
        return (self.sites.point_of(self.sites.run(0, by_name(self._free, constrained))),)

    @cached_property
    def _differentiate(self) -> Callable[..., Any] | None:
        """Reverse mode, or forward mode as a `while_loop` needs it, or None as for a callback."""
        self._check()
        for mode in (jax.grad, jax.jacfwd):
            try:
                with tracing(self.sites.double):
                    jax.eval_shape(mode(self._log_density), np.zeros(self.dim))
            except (NotImplementedError, TypeError, ValueError):
                continue
            return mode
        return None

    @property
    def has_gradient(self) -> bool:
        """Whether JAX can differentiate the model."""
        return self._differentiate is not None

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate `points` in compiled batches."""
        self._check()
        return Evaluation(*self._functions[gradient and self.has_gradient, False](points))

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Start as NumPyro does by default."""
        return uniform_starts(self, chains, rng)

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the outputs."""
        return self.labels.draws(self._outputs, outputs)

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Invert each site's transform, whose bounds may depend on other sites."""
        self._check()
        reference.check_stored_draws(self._model, self.sites, posterior)
        draws = self.labels.read_draws(posterior, self._free)
        (points,) = self._unconstrain(draws.reshape(-1, draws.shape[-1]))
        return points.reshape(*draws.shape[:2], self.dim)

    def as_stored_by(
        self, sampler: str | None, draws: xr.Dataset, points: Array, log_density: Array
    ) -> Iterator[Array]:
        """Yield the log density, for the samplers that use NumPyro's transforms."""
        # A Gibbs sampler's log density is conditional on the discrete sites.
        if sampler in _SAMPLERS and not any(name in draws for name in self.sites.discrete):
            yield log_density

    def rounding(self, points: Array) -> float:
        """Return how far float32 may move NumPyro's log density at `points`."""
        return reference.rounding(self._model, self.sites, points)

    @property
    def blocks(self) -> dict[str, slice]:
        """The columns of a point that belong to each latent site."""
        return {slot.name: slot.columns for slot in self.sites.slots}

    def data_groups(self) -> Groups:
        """Return the observed data."""
        return self.labels.data_groups()

    def normalization(self) -> Normalization:
        """Notice flat, scaled and truncated priors, and terms whose constant is the user's."""
        return self.prior.normalization()

    @property
    def has_prior(self) -> bool:
        """Whether the prior is proper and can be drawn from."""
        self._check()
        return self.prior.can_be_drawn

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the prior. Factors count as likelihood."""
        if not self.has_prior:
            raise InputError(
                "The prior is not normalised, or has a site that NumPyro cannot draw from. Pass "
                "`initial=`, a frozen SciPy distribution on the unconstrained space."
            )
        return self.prior.sample(count, rng)

    def log_prior(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate the latent sites alone."""
        if gradient and not self.has_gradient:
            raise InputError("The model has no gradient. Choose moves that need none.")
        return Evaluation(*self._functions[gradient, True](points))

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log density of each observation at labelled `draws`."""
        return self._pointwise.log_likelihood(draws)

    def unscored(self, draws: xr.Dataset) -> list[str]:
        """Return the terms of the likelihood that vary over `draws`, and are no observations."""
        return self._pointwise.unscored(draws)

    def predict(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Draw each observed site, and each latent site that `draws` lack, once for each draw."""
        return self._pointwise.predict(draws, rng)
