"""A PyMC model as a density."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.utils import MethodNotDefined

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups, sample_coords
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.labels import Labels
from arviz_mcis.targets.mismatch import refuse_bambi_draws
from arviz_mcis.targets.pymc import pickling
from arviz_mcis.targets.pymc.angles import Angles, place_cuts
from arviz_mcis.targets.pymc.deferred import deferred_array
from arviz_mcis.targets.pymc.graph import ModelGraph
from arviz_mcis.targets.pymc.labels import model_labels
from arviz_mcis.targets.pymc.prior import Prior
from arviz_mcis.targets.pymc.rewrites import quietly, stabilize
from arviz_mcis.targets.pymc.rows import GAP, LATE_GAP, RowFunction
from arviz_mcis.targets.starts import prior_starts
from arviz_mcis.validation import check_size

#: Half-widths of the jitter around the model's start: PyMC's first, then narrower, then wider.
_JITTERS = (1.0, 1.0, 1.0, 0.3, 0.1, 1e-2, 1e-4, 0.0, *[2.0] * 10, *[5.0] * 10)
#: Calls on a few points that repay numba's compilation. The time that it takes and the time that it
#: saves both grow with the size of the graph (examples/benchmarks/speed_backends.py).
_COMPILE_CALLS = 100_000
#: The share of draws that rounding may put on the boundary of their support.
_ON_BOUNDARY = 0.01
#: Libraries whose stored log density uses PyMC's transforms. None stands for an unnamed one.
_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax", "arviz_mcis", None)


class PyMCDensity(Density):
    """The log density of a model's unconstrained free variables, for the data it has now.

    Its outputs are the free variables on the constrained scale, then the Deterministics, but
    for those that its `graph` defers.
    """

    labels: Labels
    _compiled = False

    def __init__(self, model: Any, leave_out: Iterable[str] = (), defer: bool = True) -> None:
        self.graph = ModelGraph(model, leave_out, defer)
        self.labels = self._own_labels = model_labels(model)
        self.dim = len(self.graph.example)
        self.output_size = self.graph.output_slots[-1].columns.stop
        check_size(1, self.dim)
        self._functions: dict[tuple[bool, bool], RowFunction | None] = {}
        self.angles = Angles(np.empty(0, int), np.empty(0))
        if self.graph.circular.any():
            self.angles = self._cut_circles()

    def _cut_circles(self) -> Angles:
        """Place the cuts. Until they are set, this density is PyMC's periodic one."""

        def value_and_gradient(point: Array) -> tuple[float, Array]:
            found = self.evaluate(point[None], gradient=True)
            assert found.gradient is not None
            return found.log_density[0], found.gradient[0]

        return place_cuts(
            np.flatnonzero(self.graph.circular),
            self.graph.example,
            lambda points: self.evaluate_batch(points).log_density,
            value_and_gradient if self.has_gradient else None,
        )

    @property
    def blocks(self) -> dict[str, slice]:
        """The columns of a point that belong to each free variable."""
        return {slot.name: slot.columns for slot in self.graph.slots}

    def doubts(self, points: Array) -> tuple[str, ...]:
        """Notice draws that run into the cut of a circle, and were not followed across it."""
        severed = np.isin(np.arange(self.dim), self.angles.severed(points))
        return tuple(
            f"The draws of `{slot.name}` end where its circle was cut open, so the mass beyond is "
            "missing. Set `initval`s near the posterior, which moves the cut away from it."
            for slot in self.graph.slots
            if slot.read(severed).any()
        )

    def for_calls(self, count: int) -> "PyMCDensity":
        """Return a twin that runs compiled code, if that repays its compilation."""
        if count < _COMPILE_CALLS or not self.vectorized:
            return self
        return self._twin(_compiled=True)

    def labelled_like(self, draws: xr.Dataset) -> "PyMCDensity":
        """Return a twin that labels its points as `draws` are."""
        slots = [*self.graph.output_slots, *self.graph.deferred.values()]
        return self._twin(labels=self._own_labels.following(draws, slots), _prior=self._prior)

    def __getstate__(self) -> bytes:
        return pickling.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def _function(self, gradient: bool = False, prior: bool = False) -> RowFunction | None:
        """Return the function of the log density, the outputs and, if it has one, the gradient."""
        if (gradient, prior) not in self._functions:
            graph = self.graph
            total = graph.log_density(graph.free if prior else None)
            outputs = [total] if prior else [total, *graph.outputs]
            slope = _gradient(total, graph.point) if gradient else []
            self._functions[gradient, prior] = (
                None
                if slope is None
                else RowFunction(graph.point, outputs + slope, graph.example, True)
            )
        return self._functions[gradient, prior]

    @property
    def _value(self) -> RowFunction:
        function = self._function()
        assert function is not None
        return function

    @property
    def has_gradient(self) -> bool:
        """Whether every Op of the log density has a gradient."""
        return self._function(gradient=True) is not None

    @property
    def batched(self) -> bool:
        """Whether the graph could be vectorised."""
        return self._value.batched

    @property
    def vectorized(self) -> bool:  # type: ignore[override]
        """Whether chains gain more from sharing a call than from having a process each."""
        return self._value.is_small

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate a few points."""
        function = self._function(gradient) or self._value
        return self._run(function, points, self.vectorized, function is not self._value)

    def evaluate_batch(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate many points, in chunks."""
        function = self._function(gradient) or self._value
        return self._run(function, points, together=True, gradient=function is not self._value)

    def _run(
        self, function: RowFunction, points: Array, together: bool, gradient: bool
    ) -> Evaluation:
        count = len(points)
        if not count:
            slope = np.empty((0, self.dim)) if gradient else None
            return Evaluation(np.empty(0), np.empty((0, self.output_size)), slope)
        has_angles = self.angles.columns.size > 0
        rows = self.angles.to_values(points) if has_angles else points
        total, *values = function(rows, together, self._compiled)
        log_density = np.array(total, np.float64)
        slope = None
        if has_angles:
            log_density += self.angles.log_slopes(points).sum(axis=1)
        if gradient:
            slope = self.angles.pull_back(points, values.pop()) if has_angles else values.pop()
            slope = np.where(np.isfinite(log_density)[:, None], slope, 0)
        columns = [value.reshape(count, -1) for value in values] or [np.empty((count, 0))]
        return Evaluation(log_density, np.concatenate(columns, axis=1, dtype=np.float64), slope)

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Return the model's start with uniform jitter, drawn again where it has no density."""
        points = np.empty((chains, self.dim))
        outputs = np.empty((chains, self.output_size))
        log_density = np.full(chains, np.nan)
        for width in _JITTERS:
            rows = np.flatnonzero(~np.isfinite(log_density))
            if not rows.size:
                break
            centers = np.array([self.graph.initial_point(int(rng.integers(2**30))) for _ in rows])
            if not np.isfinite(centers).all():
                raise self._no_start(centers[~np.isfinite(centers).all(axis=1)][0])
            points[rows] = self.angles.to_points(
                centers + width * rng.uniform(-1, 1, centers.shape)
            )
            log_density[rows], outputs[rows], _ = self.evaluate_batch(points[rows])
        if not np.isfinite(log_density).any() and (found := prior_starts(self, chains, rng)):
            return found
        good = np.flatnonzero(np.isfinite(log_density))
        if not good.size:
            raise self._no_start(self.graph.example)
        rows = np.where(np.isfinite(log_density), np.arange(chains), np.resize(good, chains))
        return points[rows], Evaluation(log_density[rows], outputs[rows])

    def _no_start(self, point: Array) -> InputError:
        graph = self.graph
        names = [slot.name for slot in graph.slots if not np.isfinite(slot.read(point)).all()]
        if names:
            return InputError(
                f"The initial value of {', '.join(names)} is not finite, or outside the support. "
                "Set an `initval` strictly inside it, and increasing if the variable is ordered."
            )
        terms = RowFunction(graph.point, list(graph.terms.values()), point)(point[None], False)
        bad = [
            f"{value[0]} for `{name}`"
            for name, value in zip(graph.terms, terms, strict=True)
            if not np.isfinite(value[0])
        ]
        return InputError(
            "Found no start with a finite log density. At the model's initial point it is "
            f"{', '.join(bad)}. Check that the data lie in the support, or set `initval`s. "
            "`model.debug()` shows more."
        )

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the outputs, and add the deferred Deterministics."""
        draws = self.labels.draws(self.graph.output_slots, outputs)
        if not self.graph.deferred:
            return draws
        constrained = outputs[..., : self._prior.unconstrainer.example.size].copy()
        arrays = {
            slot.name: deferred_array(function, slot, constrained)
            for slot, function in zip(self.graph.deferred.values(), self._deferred, strict=True)
        }
        return draws.assign(self.labels.dataset(arrays, sample_coords(*outputs.shape[:2])))[
            self.graph.names
        ]

    @cached_property
    def _deferred(self) -> list[RowFunction]:
        flat, graphs = self.graph.of_constrained(list(self.graph.deferred))
        return [RowFunction(flat, [graph], self._prior.unconstrainer.example) for graph in graphs]

    def unconstrain(self, posterior: xr.Dataset, strict: bool = True) -> Array:
        """Apply each free variable's transform to its draws.

        Unless `strict`, a value outside its support gives a coordinate that is not finite.
        """
        refuse_bambi_draws(posterior)
        draws = self.labels.read_draws(posterior, self._prior.unconstrainer.slots)
        rows = draws.reshape(-1, draws.shape[-1])
        if not strict:
            points = self._prior.unconstrainer.forward(rows)
            return self.angles.to_points(points).reshape(*draws.shape[:2], self.dim)
        if bad := int((~np.isfinite(rows).all(axis=1)).sum()):
            raise InputError(
                f"{bad} of {len(rows)} posterior draws hold NaN or infinite values, as when runs "
                "of unequal length are joined. Cut those draws off."
            )
        points, on_boundary = self._prior.unconstrainer(rows)
        if on_boundary > _ON_BOUNDARY * len(rows):
            warn(
                f"{on_boundary} of {len(rows)} draws were rounded onto the boundary of their "
                "support, so their unconstrained values are lost. Keep the trace in float64, "
                "use priors with less mass there, or pass `bridge=False`."
            )
        return self.angles.to_points(points).reshape(*draws.shape[:2], self.dim)

    def as_stored_by(
        self, sampler: str | None, draws: xr.Dataset, points: Array, log_density: Array
    ) -> Iterator[Array]:
        """Yield the log density, then without the Jacobians that a sampler may not have."""
        if sampler in _SAMPLERS:
            yield log_density
            if self.angles.columns.size:
                yield log_density - self.angles.log_slopes(points).sum(axis=1)
        if sampler is None and self.graph.transformed.any():
            yield log_density - self.log_jacobian(points)

    def log_jacobian(self, points: Array) -> Array:
        """Return the log Jacobian of PyMC's transforms, and of our own for angles."""
        graph = self.graph
        if not graph.transformed.any():
            return np.zeros(len(points))
        function = RowFunction(graph.point, [graph.log_jacobian(graph.free)], graph.example)
        total: Array = function(self.angles.to_values(points))[0]
        return total + self.angles.log_slopes(points).sum(axis=1)

    def data_groups(self) -> Groups:
        """Return the model's data, labelled."""
        return self.labels.data_groups()

    @cached_property
    def _prior(self) -> Prior:
        return Prior(self.graph, self._value)

    def normalization(self) -> Normalization:
        """Check whether the prior integrates to one, and tell of any gap to PyTensor."""
        found = self._prior.normalization
        gaps = {function.gap for function in self._functions.values() if function is not None}
        return replace(
            found,
            problems=found.problems + ((LATE_GAP,) if LATE_GAP in gaps else ()),
            notes=found.notes + ((GAP,) if GAP in gaps else ()),
        )

    def start_afresh(self) -> None:
        """Begin a new run, which no earlier value of our NumPy code spoils."""
        functions = [function for function in self._functions.values() if function is not None]
        if any(function.gap for function in functions):
            for function in functions:
                function.gap = GAP

    @property
    def has_prior(self) -> bool:
        """Whether the prior is proper, and can be drawn from."""
        return not self._prior.obstacle

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the prior. Potentials count as likelihood."""
        return self.angles.to_points(self._prior.sample(count, rng))

    def prior_quantiles(self, uniform: Array) -> Array | None:
        """Map `uniform` points to the prior, each variable given those before it."""
        values = self._prior.quantiles(uniform)
        return None if values is None else self.angles.to_points(values)

    def log_prior(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate the normalised prior."""
        function = self._function(gradient, prior=True)
        if function is None:
            raise InputError("The prior has no gradient. Choose moves that need none.")
        evaluation = self._run(function, points, together=True, gradient=gradient)
        return evaluation._replace(log_density=evaluation.log_density - self._prior.log_mass)


def _gradient(total: Variable, point: Variable) -> list[Variable] | None:
    with quietly():
        try:
            gradient = pytensor.grad(total, point, disconnected_inputs="ignore")
        except (NotImplementedError, MethodNotDefined, AttributeError, TypeError, ValueError):
            return None  # An Op with no gradient fails in one of these ways.
        return stabilize([gradient])
