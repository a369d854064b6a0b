"""A PyMC model at one moment, as graphs of a flat vector with its data frozen."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets import labels
from arviz_mcis.targets.labels import Slot
from arviz_mcis.targets.pymc.program import is_black_box, needs_compiler, numpy_function, operations
from arviz_mcis.targets.pymc.rewrites import quietly, specialize, stabilize


def lay_out(variables: Iterable[Variable], shapes: Iterable[Any]) -> list[Slot]:
    """Place `variables` one after another."""
    pairs = zip(variables, shapes, strict=True)
    return labels.lay_out((variable.name, shape, variable.dtype) for variable, shape in pairs)


#: A Deterministic with more values than this is computed only when it is read. A lower limit saves
#: memory, and costs time at each reading.
_LARGE = 1000


def unflatten(
    variables: Sequence[Variable], slots: Sequence[Slot]
) -> tuple[Variable, dict[Variable, Variable]]:
    """Return a symbolic flat vector, and the part of it that stands for each variable."""
    flat = pt.tensor("flat", shape=(slots[-1].columns.stop,), dtype="float64")
    parts = {}
    for variable, slot in zip(variables, slots, strict=True):
        part = flat[slot.columns].reshape(slot.shape) if slot.shape else flat[slot.columns.start]
        parts[variable] = _like(variable, part.astype(slot.dtype))
    return flat, parts


def _like(variable: Variable, tensor: Variable) -> Variable:
    """Return `tensor` with the type of `variable`, which has named dims in `pymc.dims` models."""
    if hasattr(variable.type, "dims"):
        from pytensor.xtensor import as_xtensor

        return as_xtensor(tensor, dims=variable.type.dims)
    return tensor


def plain(variable: Variable, dims: Sequence[str | None] = ()) -> Variable:
    """Return a variable as a plain tensor. One of `pymc.dims` gets its axes in the order `dims`."""
    if not hasattr(variable.type, "dims"):
        return variable
    if order := [dim for dim in dims if dim in variable.type.dims]:
        variable = variable.transpose(*order, ...)
    return variable.values


def steps_of(transform: Any) -> list[Any]:
    """Return a transform as the chain of simple ones that it is."""
    if hasattr(transform, "transform_list"):
        return [step for part in transform.transform_list for step in steps_of(part)]
    return [] if transform is None else [transform]


def is_circular(steps: list[Any]) -> bool:
    """Whether a chain of transforms reads the unconstrained value as an angle."""
    return bool(steps) and type(steps[-1]).__name__ == "CircularTransform"


def is_random(graphs: Sequence[Variable]) -> bool:
    """Whether evaluating `graphs` draws random numbers."""
    return any(isinstance(variable.type, RandomType) for variable in ancestors(graphs))


def shared_data(model: Any) -> list[Variable]:
    """Return the model's `pm.Data`, mutable dim lengths and other shared arrays."""
    roots = [*model.named_vars.values(), *model.rvs_to_values.values(), *model.dim_lengths.values()]
    return [
        variable
        for variable in ancestors(roots)
        if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType)
    ]


class ModelGraph:
    """What a density needs of a model. It holds no reference to the model, so a cache may.

    Attributes
    ----------
    free, observed : list of Variable
        The model's random variables.
    transforms, values : dict
        The transform and the value variable, or the data, of each.
    slots : list of Slot
        The free variables in the unconstrained vector `point`.
    terms : dict of str to Variable
        The log density of each random variable and Potential, as a graph of `point`.
    raw_terms : dict of str to Variable
        The same as PyMC builds them: not summed, and with their checks of parameters.
    outputs : list of Variable
        The free variables on the constrained scale and the Deterministics, as graphs of `point`.
    output_slots : list of Slot
    deferred : dict of Variable to Slot
        With `defer`, the large Deterministics. They are not among the outputs.
    names : list of str
        The outputs and the deferred variables, in the model's order.
    """

    def __init__(self, model: Any, leave_out: Iterable[str] = (), defer: bool = True) -> None:
        _check_continuous(model)
        self.free = list(model.free_RVs)
        self.observed = list(model.observed_RVs)
        self.potentials = list(model.potentials)
        self.transforms = dict(model.rvs_to_transforms)
        self.values = dict(model.rvs_to_values)
        self.data = {shared: copy.deepcopy(shared.get_value()) for shared in shared_data(model)}
        named = self.free + [x for x in model.deterministics if x.name not in leave_out]
        with quietly():
            terms = _log_density_terms(model)
            try:
                self._initial = make_initial_point_fn(model=model, return_transformed=True)
                self.slots = lay_out(self.free, map(np.shape, self._initial(0).values()))
            except (NotImplementedError, ValueError) as error:
                cause = str(error).partition("\n")[0]
                raise InputError(
                    f"PyMC cannot find the model's initial point ({cause}). Check the shapes and "
                    "parameters of the priors, and give each an `initval`."
                ) from error
            self.example = self.initial_point(0)
            self.point, parts = unflatten([self.values[rv] for rv in self.free], self.slots)
            # Ahead of the log density's own rewrites, so that both share their subgraphs.
            outputs = model.replace_rvs_by_values(named)
            graphs = self.prepare([term.sum() for term in terms.values()] + outputs, parts)
        self.terms = dict(zip(terms, graphs, strict=False))
        self.raw_terms = terms
        self._parts = parts
        if random := [name for name, term in self.terms.items() if is_random([term])]:
            raise _random_density(random)
        kept = dict(zip(named, graphs[len(terms) :], strict=True))
        if noisy := [variable for variable, graph in kept.items() if is_random([graph])]:
            warn(
                f"The Deterministics {[variable.name for variable in noisy]} draw random numbers, "
                "and are left out. Get them with `pm.sample_posterior_predictive`."
            )
        kept = {variable: graph for variable, graph in kept.items() if variable not in noisy}
        self.names = [variable.name for variable in kept]
        shapes = dict(zip(kept, self._shapes(list(kept.values())), strict=True))
        self.deferred = {
            x: lay_out([x], [shapes[x]])[0]
            for x, graph in kept.items()
            if defer and x not in self.free and np.prod(shapes[x]) > _LARGE and _is_cheap(graph)
        }
        kept = {x: graph for x, graph in kept.items() if x not in self.deferred}
        self.outputs = list(kept.values())
        self.output_slots = lay_out(kept, map(shapes.get, kept))

    @cached_property
    def transformed(self) -> Array:
        """Which elements of `point` belong to a transformed variable."""
        return self._for_elements([self.transforms[rv] is not None for rv in self.free])

    @cached_property
    def circular(self) -> Array:
        """Which elements of `point` are angles, in which the density repeats."""
        return self._for_elements([is_circular(steps_of(self.transforms[rv])) for rv in self.free])

    def _for_elements(self, flags: list[bool]) -> Array:
        return np.repeat(flags, [slot.size for slot in self.slots])

    def initial_point(self, seed: int) -> Array:
        """Return the model's own start, which follows each variable's `initval`."""
        with np.errstate(all="ignore"):
            values = self._initial(seed).values()
        return np.concatenate([np.ravel(value) for value in values], dtype=np.float64)

    def freeze(self, graphs: Sequence[Variable], parts: dict[Variable, Variable]) -> list[Variable]:
        """Return copies of `graphs`, with `parts` in place of variables and with constant data."""
        constants = {x: x.type.make_constant(value) for x, value in self.data.items()}
        return list(clone_replace(clone_replace(list(map(plain, graphs)), parts), constants))

    def prepare(
        self, graphs: Sequence[Variable], parts: dict[Variable, Variable]
    ) -> list[Variable]:
        """Return `graphs` frozen, and rewritten to be numerically stable."""
        with quietly():
            return stabilize(self.freeze(graphs, parts))

    def of_constrained(self, graphs: Sequence[Variable]) -> tuple[Variable, list[Variable]]:
        """Return a flat vector of the constrained free variables, and `graphs` in terms of it."""
        flat, parts = unflatten(self.free, self.output_slots[: len(self.free)])
        return flat, self.prepare(graphs, parts | {rv: self.values[rv] for rv in self.observed})

    def of_point(self, graphs: Sequence[Variable]) -> list[Variable]:
        """Return `graphs` of the model's random or value variables as graphs of `point`."""
        parts = {rv: _like(rv, value) for rv, value in zip(self.free, self.outputs, strict=False)}
        parts |= {rv: self.values[rv] for rv in self.observed}
        return self.prepare(graphs, parts | self._parts)

    def log_density(self, variables: Iterable[Variable] | None = None) -> Variable:
        """Return the sum of all terms, or of those of `variables`."""
        names = self.terms if variables is None else [variable.name for variable in variables]
        return pt.add(np.float64(0), *(self.terms[name] for name in names))

    def log_jacobian(self, variables: Iterable[Variable]) -> Variable:
        """Return the part of the terms of the free `variables` that their transforms add."""
        with quietly():
            terms = [
                transform.log_jac_det(self.values[rv], *rv.owner.inputs).sum()
                for rv in variables
                if (transform := self.transforms[rv]) is not None
            ]
        return pt.add(np.float64(0), 0, *self.of_point(terms))

    def _shapes(self, graphs: list[Variable]) -> list[Any]:
        """Return the shapes of `graphs`. A black box runs only if nothing else tells its shape."""
        unknown = [graph for graph in graphs if None in graph.type.shape]
        found = {}
        if unknown:
            with quietly(), np.errstate(all="ignore"):
                shapes = specialize([graph.shape for graph in unknown])
                values = numpy_function([self.point], shapes)(self.example.copy())
            found = dict(zip(unknown, values, strict=True))
        return [found.get(graph, graph.type.shape) for graph in graphs]


def _is_cheap(graph: Variable) -> bool:
    return not any(is_black_box(op) or needs_compiler(op) for op in operations([graph]))


def _check_continuous(model: Any) -> None:
    if not model.free_RVs:
        raise InputError(
            "The model has no free variables. Give its parameters priors, or pass the model itself "
            "to `mcis.evidence` or `mcis.compare`."
        )
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        imputed = any(name.endswith("_unobserved") for name in discrete)
        raise InputError(
            f"The model has discrete free variables: {', '.join(discrete)}. Only continuous ones "
            "can be reweighted. Marginalise them, with `pm.Mixture` or `pymc_extras.marginalize`"
            f"{', and drop the missing values of discrete data' if imputed else ''}."
        )


def _log_density_terms(model: Any) -> dict[str, Variable]:
    variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    try:
        terms = model.logp(variables, sum=False)
    except (NotImplementedError, RuntimeError, ValueError) as error:
        raise InputError(
            f"PyMC cannot derive the model's log density ({error}). Give every distribution a "
            "`logp`, and of nested models pass the outermost."
        ) from error
    terms = [
        _without_sum_check(term) if _sums_to_zero(model, variable) else term
        for variable, term in zip(variables, map(plain, terms), strict=True)
    ]
    return {variable.name: term for variable, term in zip(variables, terms, strict=True)}


def _sums_to_zero(model: Any, variable: Variable) -> bool:
    return getattr(model.rvs_to_transforms.get(variable), "name", None) == "zerosum"


def _without_sum_check(term: Variable) -> Variable:
    """Drop PyMC's test that a value sums to 0, which the transform ensures.

    Its tolerance is absolute, so rounding alone fails it in float32 and on a large scale.
    """
    unchecked = {
        checked: checked.owner.inputs[0]
        for checked in ancestors([term])
        if checked.owner and "n_zerosum_axes) = 0" in getattr(checked.owner.op, "msg", "")
    }
    return graph_replace(term, unchecked) if unchecked else term


def _random_density(names: list[str]) -> InputError:
    return InputError(
        f"The log density of {', '.join(names)} is random, as with `pm.Minibatch`, `pm.Simulator` "
        "or an unregistered `.dist()`. Weights need an exact density: use all the data, and make "
        "each random variable part of the model."
    )
