"""The sites of a NumPyro model: which are parameters, which data, and how they are labelled."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import Delta, biject_to

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.labels import Labels, Slot, lay_out
from arviz_mcis.targets.numpyro.handlers import FixedKey, Released
from arviz_mcis.targets.numpyro.parts import is_factor, is_real, layers, masked_cells, parts
from arviz_mcis.targets.numpyro.rows import tracing
from arviz_mcis.targets.numpyro.tails import with_stable_tails

Site = dict[str, Any]
Trace = dict[str, Site]

#: Keys tried on a model that asks for one. Two would often give the same discrete draw.
_KEYS = 16
#: The end of the name of the factor by which NumPyro adds a Jacobian.
_JACOBIAN_SUFFIX = "_log_det"


class Sites:
    """What a few runs of a model show of it. Methods that run it must be called under `tracing`.

    Attributes
    ----------
    model : callable
        The model, with its `param` sites and its random key fixed as NumPyro's samplers fix them.
    double : bool
        Whether it runs in float64.
    example, other : dict
        The traces of two runs, in which every latent value differs.
    free, discrete, latent : list of str
        The latent sites that are continuous, those that are not, and both.
    observed : list of str
        The sites that have a value, with the factors.
    random : list of str
        The sites that change from run to run, though the latent values stay the same.
    data : dict
        The observed values. Those that are masked out or imputed are NaN.
    missing : dict
        For each site of `data`, which cells are masked out or imputed.
    imputed : list of str
        The sites of `data` that have imputed cells.
    terms : list of str
        The other observed sites: factors, and values computed from the parameters.
    slots : list of Slot
        Where the free sites lie in an unconstrained point.
    dim : int
        The length of such a point.
    """

    def __init__(self, model: Callable[[], Any], double: bool) -> None:
        self.double = double
        with tracing(double):
            keyed = FixedKey(model)
            self.example = _run_anywhere(keyed, seed=0)
            sampled = {name: self.example[name] for name in self.names("sample")}
            self.observed = [name for name, site in sampled.items() if site["is_observed"]]
            latent = [name for name in sampled if name not in self.observed]
            self.discrete = [name for name in latent if sampled[name]["fn"].support.is_discrete]
            self.free = [name for name in latent if name not in self.discrete]
            self.latent = self.free + self.discrete
            self.random = self._random_sites(model, _KEYS if keyed.was_asked else 1)
            self._check_usable()
            fixed = {x: self.example[x]["value"] for x in self.names("param", "mutable")}
            self._unkeyed = handlers.substitute(model, data=fixed)
            self.model = FixedKey(self._unkeyed)
            self.other = _run_anywhere(self.model, 1, self._other_labels(), jacobians=True)
            self.slots = lay_out(
                (name, _unconstrained(sampled[name]).shape, "float64") for name in self.free
            )
        self.dim = self.slots[-1].columns.stop
        self._sort_observed()

    def names(self, *kinds: str) -> list[str]:
        """Return the names of the sites of some types."""
        return [name for name, site in self.example.items() if site["type"] in kinds]

    @property
    def is_random(self) -> bool:
        """Whether the log density changes from run to run."""
        return any(self.example[name]["type"] == "sample" for name in self.random)

    @cached_property
    def with_moving_bounds(self) -> list[str]:
        """The free sites whose support depends on other sites."""
        with tracing(self.double):
            runs = self.example, self.other
            return [x for x in self.free if _differ_in(*(run[x]["fn"].support for run in runs))]

    def _random_sites(self, model: Callable[[], Any], keys: int) -> list[str]:
        for key in range(1, 1 + keys):
            again = _run_anywhere(FixedKey(model, key), seed=0)
            changed = [x for x, site in self.example.items() if _differ(site, again.get(x))]
            if any(self.example[name]["type"] == "sample" for name in changed):
                break
        return changed

    def _other_labels(self) -> dict[str, Any]:
        """Return values of the summed sites that differ from the example's in every element."""
        values = {}
        for name in self.discrete:
            site = self.example[name]
            if site["fn"].has_enumerate_support:
                support = site["fn"].support
                low, high = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", 1)
                flipped = jnp.where(site["value"] == low, high, low)
                values[name] = flipped.astype(jnp.result_type(site["value"]))
        return values

    def _check_usable(self) -> None:
        if not self.free:
            raise InputTypeError(
                "`model` was run as a NumPyro model, but has no continuous `numpyro.sample` site "
                "without `obs`. Wrap a plain function as `mcis.Target(log_density, initial_point)`."
            )
        for name in self.names("plate"):
            size, subsample_size = self.example[name]["args"]
            if subsample_size not in (None, size):
                raise InputError(
                    f"The plate `{name}` subsamples the data, so the model's log density is "
                    "random. Pass the model without `subsample_size`."
                )
        params = [name for name in self.names("param") if name in self.random]
        if params and self.is_random:
            raise InputError(
                f"The `param` site {listed(params)} starts at random, and a sampler holds it at "
                "the value that it drew. Pass the finished `MCMC` as the model, or give the value: "
                "`numpyro.handlers.substitute(model, data={name: value})`."
            )

    def check_has_density(self) -> None:
        """Refuse a model whose density would hold something random at one draw.

        Such a model can still make predictions, as where `obs=None` leaves a count latent.
        """
        if self._obstacle:
            raise InputError(self._obstacle)

    @cached_property
    def _obstacle(self) -> str | None:
        if names := [name for name in self.names("sample") if name in self.random]:
            return (
                f"The density of {listed(names)} is random: the model calls `numpyro.prng_key` or "
                "`numpy.random`, or hides a latent site with `handlers.block`. Make those numbers "
                "a visible `numpyro.sample` site, or draw them once and pass them as an argument."
            )
        if names := [name for name in self.free if _is_point_mass(self.example[name])]:
            return (
                f"The latent site {listed(names)} is a `Delta`, which has no density. Use "
                "`numpyro.deterministic`."
            )
        bounded = [name for name in self.free if not is_real(self.example[name]["fn"].support)]
        if sum(name.endswith(_JACOBIAN_SUFFIX) for name in self.other) < len(bounded):
            return (
                f"`handlers.block` hides the factor by which NumPyro adds the Jacobian of "
                f"{listed(bounded)}, so its samplers draw from another density than the model's. "
                "Name the sites to `hide`, in place of those to `expose`, and sample again."
            )
        return self._obstacle_to_sum() if self.discrete else None

    def _obstacle_to_sum(self) -> str | None:
        with tracing(self.double):
            if names := [x for x in self.discrete if not _is_enumerable(self.example[x])]:
                return (
                    f"The discrete latent site {listed(names)} cannot be summed out, since NumPyro "
                    "cannot enumerate its values in parallel. Give it a finite range, as with a "
                    "`Categorical` in a plate, or write the sum into the model. If it is data, "
                    "pass its `obs`."
                )
            again = _run_anywhere(self.model, seed=0, values=self._other_labels())
        if names := [x for x in self.free if _differ_in_value(self.example[x], again[x])]:
            return (
                f"The bounds of {listed(names)} depend on a discrete site that is summed out, so "
                "it has no single value. Write that sum into the model, as with `MixtureGeneral`."
            )
        from numpyro.infer.util import _validate_model  # Private, so only where it is needed.

        try:
            _validate_model(self.example, plate_warning="error")
        except ValueError as error:
            return f"NumPyro cannot sum out {listed(self.discrete)}. {error}"
        return None

    def _sort_observed(self) -> None:
        """Tell the data from the other terms, and find the cells that hold no observation."""
        self.data: dict[str, Array] = {}
        self.missing: dict[str, Array] = {}
        self.imputed: list[str] = []
        for name in self.observed:
            site, other = self.example[name], self.other[name]
            if is_factor(site):
                continue
            value = np.asarray(site["value"])
            masked = masked_cells(site["fn"]) & masked_cells(other["fn"])
            varies = _unequal(value, np.asarray(other["value"])) & ~masked
            if varies.any():
                if not self._is_imputed(name, varies):
                    continue
                self.imputed.append(name)
            self.missing[name] = missing = varies | masked
            self.data[name] = np.atleast_1d(
                np.where(missing, np.nan, value) if missing.any() else value
            )
        self.terms = [name for name in self.observed if name not in self.data]

    def _is_imputed(self, name: str, cells: Array) -> bool:
        """Whether the `cells` of an `obs` are whole events that copy latent values.

        Any other value that depends on the parameters may be a residual, and so hold data.
        """
        event = tuple(range(-self.example[name]["fn"].event_dim, 0))
        if cells.all() or (cells.any(axis=event) != cells.all(axis=event)).any():
            return False
        for run in (self.example, self.other):
            # The values may have been written into an array of single precision.
            latent = np.concatenate([np.ravel(run[x]["value"]) for x in self.latent], dtype="f")
            values = np.broadcast_to(np.asarray(run[name]["value"], dtype="f"), cells.shape)
            if not np.isin(values[cells], latent).all():
                return False
        return True

    def labels(self) -> Labels:
        """Return labels in which each plate names its dimension."""
        kept = self.names("sample", "deterministic")
        dims = {name: _plate_dims(self.example[name]) for name in kept}
        return Labels(dims, {}, {"observed_data": self.data})

    def plate_nesting(self) -> int:
        """Return how many dimensions the plates take up."""
        frames = (self.example[name]["cond_indep_stack"] for name in self.names("sample"))
        return max((-frame.dim for stack in frames for frame in stack if frame.dim), default=0)

    def run(self, key: Any, values: Mapping[str, Any] | None = None) -> Trace:
        """Return the trace of a run, in which latent sites without `values` are drawn."""
        model = handlers.seed(Released(self._unkeyed, self.latent), key)
        model = handlers.substitute(model, data=dict(values or {}))
        return handlers.trace(model).get_trace()

    def point_of(self, trace: Mapping[str, Site]) -> Any:
        """Return the unconstrained point ``(d,)`` of a run."""
        return jnp.concatenate([_unconstrained(trace[name]).ravel() for name in self.free])


def by_name(slots: Iterable[Slot], flat: Any) -> dict[str, Any]:
    """Return the variables that lie in a vector."""
    return {slot.name: slot.read(flat) for slot in slots}


def listed(names: Iterable[str]) -> str:
    """Return the names of sites as they stand in a message."""
    return ", ".join(f"`{name}`" for name in names)


def site_log_density(site: Site) -> Any:
    """Return what each event of a site adds to the model's log density, without a Jacobian."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return scale * with_stable_tails(site["fn"]).log_prob(site["value"])


def is_scaled(site: Site) -> bool:
    """Whether `handlers.scale` changes the site's log density."""
    return site["scale"] is not None and bool((np.asarray(site["scale"]) != 1).any())


def _is_point_mass(site: Site) -> bool:
    return any(isinstance(layer, Delta) for layer in layers(site["fn"]))


def _is_enumerable(site: Site) -> bool:
    if not site["fn"].has_enumerate_support:
        return False
    try:
        site["fn"].enumerate_support(expand=False)
    except NotImplementedError:  # The elements have different ranges.
        return False
    return site["infer"].get("enumerate", "parallel") == "parallel"


def _unequal(first: Any, second: Any) -> Any:
    return (first != second) & ((first == first) | (second == second))


def _differ(site: Site, again: Site | None) -> bool:
    """Whether two runs gave a site another value, or its distribution other parameters."""
    return again is None or _differ_in(_contents(site), _contents(again))


def _differ_in_value(site: Site, again: Site) -> bool:
    return _differ_in(site["value"], again["value"])


def _contents(site: Site) -> list[Any]:
    if site["type"] != "sample":
        return [site["value"]]
    # A user's distribution may not tell JAX of its parameters.
    return [site["value"], site["scale"], *(vars(part) for part in parts(site["fn"]))]


def _differ_in(first: Any, second: Any) -> bool:
    ours, theirs = _numbers(first), _numbers(second)
    return len(ours) != len(theirs) or any(
        a.shape != b.shape or _unequal(a, b).any() for a, b in zip(ours, theirs, strict=True)
    )


def _numbers(tree: Any) -> list[Array]:
    return [
        np.asarray(leaf)
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
        if jnp.issubdtype(getattr(leaf, "dtype", float), np.number)
    ]


def _unconstrained(site: Site) -> Any:
    return jnp.asarray(biject_to(site["fn"].support).inv(site["value"]))


def _run_anywhere(
    model: Callable[[], Any],
    seed: int,
    values: Mapping[str, Any] | None = None,
    jacobians: bool = False,
) -> Trace:
    """Trace a run at a random point. The prior may be improper, and the point invalid.

    With `jacobians`, an empty factor goes wherever NumPyro's samplers add a Jacobian.
    """
    rng = np.random.default_rng(seed)

    def start(site: Site) -> Any:
        if site["type"] != "sample" or site["is_observed"] or site["fn"].support.is_discrete:
            return None
        if jacobians and not is_real(site["fn"].support):
            numpyro.factor(f"_{site['name']}{_JACOBIAN_SUFFIX}", 0.0)
        transform = biject_to(site["fn"].support)
        shape = (*site["kwargs"]["sample_shape"], *transform.inverse_shape(site["fn"].shape()))
        return transform(jnp.asarray(rng.uniform(-1, 1, shape)))

    with numpyro.validation_enabled(False):
        started = handlers.substitute(handlers.seed(model, seed), substitute_fn=start)
        return handlers.trace(handlers.substitute(started, data=dict(values or {}))).get_trace()


def _plate_dims(site: Site) -> list[str | None]:
    """Return for each axis of a site's value the name of its plate, or None."""
    shape = np.shape(site["value"]) if hasattr(site["value"], "shape") else ()
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    dims: list[str | None] = [None] * len(shape)
    for frame in site["cond_indep_stack"]:
        if frame.dim and -frame.dim <= batch and shape[batch + frame.dim] == frame.size:
            dims[batch + frame.dim] = frame.name
    return dims
