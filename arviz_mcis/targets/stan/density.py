"""A built PyStan model as a density."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.labels import Labels, Slot, lay_out
from arviz_mcis.targets.stan.program import Program
from arviz_mcis.targets.stan.services import check_thread, services_of
from arviz_mcis.targets.starts import uniform_starts
from arviz_mcis.validation import check_size

#: CmdStan writes 6 or 8 digits, which break these constraints by more than Stan allows.
_RESTORE = {
    "simplex": lambda x: x / x.sum(axis=-1, keepdims=True),
    "row_stochastic_matrix": lambda x: x / x.sum(axis=-1, keepdims=True),
    "column_stochastic_matrix": lambda x: x / x.sum(axis=-2, keepdims=True),
    "sum_to_zero_vector": lambda x: _centered(x, axis=-1),
    "sum_to_zero_matrix": lambda x: _centered(_centered(x, axis=-1), axis=-2),
    "cholesky_factor_corr": lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True),
}
#: The Jacobians of these types differ between releases of Stan, and so does the stored density.
_CHANGED = {"simplex", "row_stochastic_matrix", "column_stochastic_matrix"}
_UNSUPPORTED = ("unit_vector", "tuple", "complex")


class StanDensity(Density):
    """The `target` of a Stan program, with the Jacobian, on its unconstrained parameters.

    Its outputs are the parameters, the transformed parameters and, unless any is random, the
    generated quantities: every call would draw the same random numbers.

    Parameters
    ----------
    model : stan.model.Model
    like : Dataset, optional
        A posterior whose dims, coords and choice of derived variables are followed.
    """

    labels: Labels

    def __init__(self, model: Any, like: xr.Dataset | None = None) -> None:
        self._model = model
        self._like = None if like is None else like.isel(draw=[], missing_dims="ignore")
        self._program = program = Program(model.program_code)
        self._kinds = {parameter.name: parameter.kind for parameter in program.parameters}
        self._check_kinds()
        check_thread()
        self._stan = services_of(model)
        shapes = zip(model.param_names, model.dims, strict=True)
        written = lay_out((name, shape, "float64") for name, shape in shapes)
        kept = [slot for slot in written if self._is_kept(slot)]
        self._outputs = lay_out(slot[:3] for slot in kept)
        self._free = [slot for slot in self._outputs if slot.name in self._kinds]
        if not self._free:
            raise InputError("The Stan program has no parameters, so there is nothing to weight.")
        self._columns = np.concatenate([_row_major(slot) for slot in kept])
        self._generates = any(program.is_generated(slot.name) for slot in kept)
        self.labels = Labels(dict.fromkeys(model.param_names, ()), {}, {}).following(
            self._like, self._outputs
        )
        self.output_size = len(self._columns)
        self.dim = self._count_unconstrained()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._like)

    def _check_kinds(self) -> None:
        for name, kind in self._kinds.items():
            if kind.startswith(_UNSUPPORTED):
                raise InputError(
                    f"The Stan parameter `{name}` is a `{kind}`, whose unconstrained values cannot "
                    "be recovered from a trace. Declare real parameters, and build it from them in "
                    "`transformed parameters`."
                )

    def _is_kept(self, slot: Slot) -> bool:
        if 0 in slot.shape:
            return False
        if slot.name in self._kinds:
            return True
        is_random = self._program.is_generated(slot.name) and self._program.generates_at_random
        return not is_random and (self._like is None or slot.name in self._like)

    def _count_unconstrained(self) -> int:
        """Find the one length of a point that Stan accepts. PyStan does not tell it."""
        for size in range(self._free[-1].columns.stop, 0, -1):
            try:
                self._stan.write_array(np.zeros(size), include_tparams=False, include_gqs=False)
            except RuntimeError:
                continue
            except ValueError:  # The length is right, and bounds that depend on it are not.
                pass
            check_size(1, size)
            return size
        raise InputError("Stan accepts no point for this model. Check that it can be sampled.")

    @property
    def has_gradient(self) -> bool:
        """Stan differentiates every program."""
        return True

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate each point. One that Stan rejects has no density, as in its own samplers."""
        check_thread()
        log_density = np.full(len(points), -np.inf)
        outputs = np.full((len(points), self.output_size), np.nan)
        slope = np.zeros(points.shape) if gradient else None
        for row, point in enumerate(points.tolist()):
            with suppress(ValueError):
                log_density[row] = self._stan.log_prob(point)
                if slope is not None and np.isfinite(log_density[row]):
                    slope[row] = self._stan.log_prob_grad(point)
                values = self._stan.write_array(
                    point, include_tparams=True, include_gqs=self._generates
                )
                outputs[row] = np.take(values, self._columns)
        return Evaluation(log_density, outputs, slope)

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Start as Stan does by default."""
        return uniform_starts(self, chains, rng)

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the outputs."""
        return self.labels.draws(self._outputs, outputs)

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Invert Stan's transforms. A draw outside the constraints becomes NaN."""
        draws = self.labels.read_draws(posterior, self._free)
        rows = draws.reshape(-1, draws.shape[-1])
        values = {
            slot.name: _RESTORE.get(self._kinds[slot.name], np.asarray)(slot.read(rows))
            for slot in self._free
        }
        # ArviZ leaves out parameters of size zero.
        shapes = zip(self._model.param_names, self._model.dims, strict=True)
        empty = {name: np.empty(shape) for name, shape in shapes if 0 in shape}
        points = np.full((len(rows), self.dim), np.nan)
        for row in range(len(rows)):
            with suppress(ValueError):
                draw = {name: array[row] for name, array in values.items()}
                points[row] = self._stan.transform_inits(draw | empty)
        return points.reshape(*draws.shape[:2], self.dim)

    def as_stored_by(
        self, sampler: str | None, draws: xr.Dataset, points: Array, log_density: Array
    ) -> Iterator[Array]:
        """Yield the log density, for samplers whose Jacobians are those of this Stan."""
        samplers: list[str | None] = ["stan", "arviz_mcis"]
        if not _CHANGED & set(self._kinds.values()):
            samplers += ["cmdstan", "cmdstanpy", None]
        if sampler in samplers:
            yield log_density

    def normalization(self) -> Normalization:
        """Notice dropped constants, missing priors and bounds that may cut a prior."""
        return self._program.normalization()


def _row_major(slot: Slot) -> Array:
    """Return where the elements of a variable lie in Stan's output, which is column-major."""
    columns = np.arange(slot.columns.start, slot.columns.stop)
    return columns.reshape(slot.shape, order="F").ravel()


def _centered(values: Array, axis: int) -> Array:
    return values - values.mean(axis=axis, keepdims=True)
