"""Draw a model's free variables, each given those before it."""

import math
from typing import Any

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.targets.pymc.graph import ModelGraph, is_random, unflatten
from arviz_mcis.targets.pymc.normalization.distributions import is_distribution
from arviz_mcis.targets.pymc.program import needs_compiler, operations
from arviz_mcis.targets.pymc.quantiles import quantiles
from arviz_mcis.targets.pymc.rewrites import quietly
from arviz_mcis.targets.pymc.rows import RowFunction

#: Steps of a loop, as in an autoregression, that a trial draws in all. Each takes about 70 us.
_TRIAL_STEPS = 10_000


class ForwardSampler:
    """Draws on the constrained scale, as rows like `example`.

    `sorts` gives the direction, 1 or -1, of the variables whose last axis is to be sorted.
    """

    def __init__(self, graph: ModelGraph, example: Array, sorts: dict[Variable, int]) -> None:
        self._graph = graph
        self._example = example
        self._sorts = sorts
        self._slots = graph.output_slots[: len(graph.free)]
        self._flat, self._parts = unflatten(graph.free, self._slots)
        self._parts |= {rv: graph.values[rv] for rv in graph.observed}
        self._parameters: dict[str, RowFunction | None] = {}

    def __call__(
        self,
        count: int,
        rng: np.random.Generator,
        uniform: Array | None = None,
        trial: bool = False,
    ) -> Array:
        """Return `count` draws.

        Variables with a known quantile function take their columns of `uniform` ``(count, d)``, if
        that is given, in place of random numbers. In a `trial`, variables that need a long loop
        repeat a few draws.
        """
        draws = np.tile(self._example, (count, 1))
        for rv, slot, free in zip(self._graph.free, self._slots, self._graph.slots, strict=True):
            own = None if uniform is None else uniform[:, free.columns]
            try:
                with quietly(), np.errstate(all="ignore"):
                    values = self._together(rv, slot.shape, draws, rng, own)
                    if values is None:
                        is_slow = trial and any(map(needs_compiler, operations([rv])))
                        distinct = 1 + _TRIAL_STEPS // math.prod(slot.shape) if is_slow else count
                        values = self._by_graph(rv, draws[:distinct], rng)
                        values = values[np.arange(count) % distinct]
            except Exception as error:  # A user's `random` function may raise anything.
                cause = str(error).partition("\n")[0]
                message = f"`{rv.name}` cannot be drawn from its prior ({cause})."
                raise InputError(message) from error
            if rv in self._sorts:
                values = np.sort(values, axis=-1)[..., :: self._sorts[rv]]
            draws[:, slot.columns] = values.reshape(count, -1)
        return draws

    def _together(
        self,
        rv: Variable,
        shape: tuple[int, ...],
        draws: Array,
        rng: np.random.Generator,
        uniform: Array | None,
    ) -> Any:
        """Draw all rows in one call of NumPy or SciPy, or return None if that is not possible."""
        op = rv.owner.op
        if not isinstance(op, RandomVariable) or type(op).__name__.startswith("CustomDist"):
            return None
        if (parameters_at := self._parameter_function(rv)) is None:
            return None
        batch = shape[: len(shape) - op.ndim_supp]
        parameters = []
        for value, core in zip(parameters_at(draws), op.ndims_params, strict=True):
            value = value[:1] if (value == value[:1]).all() else value
            padding = (1,) * (len(batch) + core + 1 - value.ndim)
            parameters.append(value.reshape(len(value), *padding, *value.shape[1:]))
        values = None
        try:
            if uniform is not None and uniform.shape[1] == np.prod(shape):
                values = quantiles(op, parameters, uniform.reshape(len(draws), *shape))
            if values is None:
                values = op.rng_fn(rng, *parameters, (len(draws), *batch))
        except (TypeError, ValueError):
            return None
        return values if np.shape(values) == (len(draws), *shape) else None

    def _parameter_function(self, rv: Variable) -> RowFunction | None:
        """Return the parameters of `rv` as a function of the draws, or None if they are random."""
        if rv.name not in self._parameters:
            graphs = self._graph.prepare(rv.owner.op.dist_params(rv.owner), self._parts)
            function = None if is_random(graphs) else RowFunction(self._flat, graphs, self._example)
            self._parameters[rv.name] = function
        return self._parameters[rv.name]

    def _by_graph(self, rv: Variable, draws: Array, rng: np.random.Generator) -> Array:
        """Run the variable's own graph: once if it has no parents, and otherwise for each row."""
        parents = {key: value for key, value in self._parts.items() if key is not rv}
        [graph] = self._graph.freeze([rv], parents)
        # A custom distribution need not honour a larger size.
        kinds = [type(op) for op in operations([graph])]
        is_own = all(
            x.__module__.startswith(("pymc.", "pytensor.")) and "Custom" not in x.__name__
            for x in kinds
        )
        if (
            at_once := is_own
            and is_distribution(graph.owner.op)
            and self._flat not in ancestors([graph])
        ):
            graph = change_dist_size(graph, len(draws), expand=True)
        function = compile_graph(
            [self._flat],
            replace_rng_nodes([graph])[0],  # So that the model's own generators are not seeded.
            random_seed=int(rng.integers(2**30)),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
        return function(draws[0]) if at_once else np.array([np.array(function(x)) for x in draws])
