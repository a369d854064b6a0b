"""Predictive draws of a PyMC model, in which each fitted variable keeps its values.

PyMC 5 draws a fitted variable from its prior again whenever anything above it may have changed,
without a word. So the variables to keep are chosen here, by one rule for both major versions.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pymc.sampling.forward import observed_dependent_deterministics
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from arviz_mcis.data.container import SAMPLE_DIMS, Groups
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.targets.blocks import Function
from arviz_mcis.targets.labels import MISMATCH, lay_out
from arviz_mcis.targets.pymc.graph import plain
from arviz_mcis.targets.pymc.labels import model_labels
from arviz_mcis.targets.pymc.likelihood import labelled_as_by_pymc
from arviz_mcis.targets.pymc.parameters import free_shapes

#: Before PyMC 6, to name a fitted variable in `var_names` was to ask for new draws of it.
_NAMING_REDRAWS = int(pm.__version__.split(".")[0]) < 6


@dataclass(frozen=True)
class _Options:
    """The arguments of ``pm.sample_posterior_predictive`` that ours passes on."""

    sample_vars: Any = None
    freeze_vars: Any = None
    backend: str | None = None
    compile_kwargs: Mapping[str, Any] = field(default_factory=dict)
    idata_kwargs: Mapping[str, Any] = field(default_factory=dict)
    progressbar_theme: Any = None


def predictor(
    model: Any,
    groups: Groups,
    points: xr.Dataset,
    names: Sequence[str] | None,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Function, list[str]]:
    """Return a function that draws the variables `names`, and the variables that it reads."""
    known = [entry.name for entry in fields(_Options)]
    if unknown := [name for name in options if name not in known]:
        raise InputTypeError(f"A PyMC model takes no {unknown} for predictions, only {known}.")
    chosen = _Options(**{name: value for name, value in options.items() if value is not None})
    named, redrawn = _variables(model, names), _variables(model, chosen.sample_vars)
    frozen = _variables(model, chosen.freeze_vars)
    if stray := [x.name for x in frozen if x.name not in points or x in redrawn]:
        raise InputError(f"`freeze_vars` must be in the trace and not in `sample_vars`: {stray}.")
    outputs = named or redrawn or _observed(model, groups)
    if not outputs:
        return lambda _: xr.Dataset(), []
    kept = _Fitted(model, groups, points).kept(outputs, named, redrawn, frozen)
    if model.potentials:
        warnings.warn("As in PyMC, the predictive draws ignore the Potentials.", stacklevel=6)
    return _function(model, kept, outputs, rng, chosen), [x.name for x in kept]


def _variables(model: Any, names: str | Iterable[str] | None) -> list[Variable]:
    names = [names] if isinstance(names, str) else list(names or ())
    if unknown := [name for name in names if name not in model.named_vars]:
        raise InputError(f"The model has no {unknown}, only {list(model.named_vars)}.")
    return [model.named_vars[name] for name in dict.fromkeys(names)]


def _observed(model: Any, groups: Groups) -> list[Variable]:
    """Return what is or was observed, and the Deterministics that follow from it."""
    once = [model[name] for name in groups.get("observed_data", ()) if name in model.named_vars]
    derived = observed_dependent_deterministics(model, once)
    return list(dict.fromkeys([*model.observed_RVs, *once, *derived]))


class _Fitted:
    """The free variables of a model that a trace holds."""

    def __init__(self, model: Any, groups: Groups, points: xr.Dataset) -> None:
        self._model = model
        self._groups = groups
        self._points = points
        self._labels = model_labels(model)
        self._shapes = free_shapes(model)

    def kept(
        self,
        outputs: list[Variable],
        named: list[Variable],
        redrawn: list[Variable],
        frozen: list[Variable],
    ) -> dict[Variable, tuple[int, ...]]:
        """Return the variables behind `outputs` that take the trace's values, and their shapes."""
        fitted = [x for x in self._model.free_RVs if x.name in self._points and x not in redrawn]
        kept = list(dict.fromkeys(fitted + frozen))
        needed = set(ancestors(outputs, blockers=kept))
        # Children come first, since to draw one anew makes its parents needed.
        for rv in reversed(fitted):
            if rv in needed and rv not in frozen and self._is_redrawn(rv, rv in named):
                kept.remove(rv)
                needed = set(ancestors(outputs, blockers=kept))
        for rv in fitted:
            if rv in needed and rv in kept and rv not in frozen:
                self._warn_if_stale(rv, kept)
        return {x: self._shapes.get(x.name, self._shape_in_trace(x)) for x in kept if x in needed}

    def _shape_in_trace(self, variable: Variable) -> tuple[int, ...]:
        return self._points[variable.name].transpose(*SAMPLE_DIMS, ...).shape[2:]

    def _is_redrawn(self, rv: Variable, is_named: bool) -> bool:
        """Whether `rv` is drawn from its prior although it was fitted. The user is told so."""
        shape = self._shapes[rv.name]
        same_size = np.prod(shape) == np.prod(self._shape_in_trace(rv))
        shares = self._shared_labels(rv, same_size)
        fits = same_size and all(share == 1 for share in shares)
        ask = f'`sample_vars=["{rv.name}"]`'
        if fits and is_named and _NAMING_REDRAWS:
            warn(
                f"`{rv.name}` is in `var_names`, so as in PyMC 5 it is drawn from its prior, and "
                f'its fitted values are not used. Pass `freeze_vars=["{rv.name}"]` to keep them, '
                f"or {ask} to confirm."
            )
            return True
        if fits or is_named:
            return not fits
        if 0 in shares:
            warn(
                f"The model's coords of `{rv.name}` are all new, so it is drawn from its prior, "
                f"given its fitted parents. Pass {ask} to confirm."
            )
            return True
        raise InputError(
            f"`{rv.name}` has other elements in the model, of shape {shape}, than in the trace, of "
            f"shape {self._shape_in_trace(rv)}. If they are all new, as for new rows, pass {ask} "
            "to draw them from their prior. To add new groups to the fitted ones, give them a "
            f"variable of their own. Otherwise: {MISMATCH}"
        )

    def _shared_labels(self, rv: Variable, same_size: bool) -> list[float]:
        """Return the share of the model's labels that the trace has, for each comparable dim."""
        if same_size and "observed_data" not in self._groups:
            return []  # No model labelled this trace, so its labels may be mere positions.
        theirs = self._points[rv.name].indexes
        ours = self._labels.dataset({rv.name: np.empty(self._shapes[rv.name])}, {}).indexes
        return [
            float(index.isin(theirs[dim]).mean())
            for dim, index in ours.items()
            if self._model.coords.get(dim) is not None
            and dim in theirs
            and index.dtype.kind == theirs[dim].dtype.kind
        ]

    def _warn_if_stale(self, rv: Variable, kept: list[Variable]) -> None:
        """Warn if `rv` was fitted under other parents, or to other rows of data, than now."""
        above = set(ancestors(rv.owner.inputs, blockers=kept))
        causes = [x.name for x in self._model.free_RVs if x in above and x not in kept]
        causes += [x.name for x in above if self._has_new_rows(x, self._shapes[rv.name])]
        if causes:
            warn(
                f"`{rv.name}` keeps its fitted values, though it depends on {sorted(causes)}, "
                f'whose values are new. Pass `sample_vars=["{rv.name}"]` to draw it anew, or '
                f'`freeze_vars=["{rv.name}"]` to confirm.'
            )

    def _has_new_rows(self, data: Variable, shape: tuple[int, ...]) -> bool:
        """Whether `data` were changed, and have a row for each element along an axis of `shape`."""
        stored = self._groups.get("constant_data", xr.Dataset()).get(data.name)
        if stored is None or not hasattr(data, "get_value"):
            return False
        now = np.asarray(data.get_value())
        if not now.ndim or len(now) not in shape:
            return False
        then = self._labels.read(stored, now.ndim, leading=())
        return then.shape != now.shape or not np.allclose(then, now, atol=0, equal_nan=True)


def _function(
    model: Any,
    kept: dict[Variable, tuple[int, ...]],
    outputs: list[Variable],
    rng: np.random.Generator,
    options: _Options,
) -> Function:
    """Compile the draws of `outputs` given the variables `kept`, for blocks of labelled points."""
    settings = {"allow_input_downcast": True, "accept_inplace": True, "on_unused_input": "ignore"}
    mode = {"mode": {"c": "cvm"}.get(options.backend, options.backend)} if options.backend else {}
    dims = model.named_vars_to_dims
    function = compile_graph(
        list(kept),
        [plain(x, dims.get(x.name, ())) for x in outputs],
        random_seed=int(rng.integers(2**30)),
        **{**settings, **mode, **options.compile_kwargs},
    )
    slots = lay_out((x.name, shape, x.dtype) for x, shape in kept.items())
    reader = model_labels(model)
    given = options.idata_kwargs
    result_dims, coords = dims | given.get("dims", {}), model.coords | given.get("coords", {})

    def draw(points: xr.Dataset) -> xr.Dataset:
        grid = [points.sizes[dim] for dim in SAMPLE_DIMS]
        rows = reader.read_draws(points, slots) if slots else np.empty((*grid, 0))
        inputs = [slot.read(rows).astype(slot.dtype) for slot in slots]
        arrays: dict[str, Any] = {}
        for chain, step in np.ndindex(*grid):
            values = function(*(x[chain, step, ...] for x in inputs))
            for output, value in zip(outputs, values, strict=True):
                if output.name not in arrays:
                    arrays[output.name] = np.empty((*grid, *np.shape(value)), output.dtype)
                arrays[output.name][chain, step] = value
        return labelled_as_by_pymc(arrays, result_dims, coords)

    return draw
