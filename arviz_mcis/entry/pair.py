"""A model beside a trace, and the ways in which the two can differ. `match` picks among them."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.checks.run import scalars
from arviz_mcis.core.dependence import explained
from arviz_mcis.core.weights import normalize, systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, from_groups
from arviz_mcis.data.weights import plain_chain, read_weighted
from arviz_mcis.data.witness import OURS, Witness, own_witness, samplers_witness, some_draws
from arviz_mcis.errors import InputError
from arviz_mcis.targets import witnessed
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.labels import Mismatch
from arviz_mcis.targets.mismatch import other_data, refuse_bambi_draws
from arviz_mcis.targets.parameters import parameters_of
from arviz_mcis.targets.resolve import as_density, find_model, is_bambi_model, is_pymc_model
from arviz_mcis.targets.witnessed import Verdict

#: Points at which values are compared. A user's function may take seconds for each.
_POINTS, _POINTS_OF_A_FUNCTION = 32, 8
#: Draws that locate the posterior. Four times as many notice half the shift.
_LOCATING_DRAWS, _LOCATING_DRAWS_OF_A_FUNCTION = 400, 100
#: Draws that show whether a variable is derived from others.
_REGRESSED_DRAWS = 4000
#: A variable counts as derived if the parameters explain this share of its variance.
_MIN_EXPLAINED_VARIANCE = 0.7
UNDO_EDITS = "Pass the trace with the values that were sampled, and keep edits for summaries."


class Pair:
    """The `groups` of a trace, and `model` or else the PyMC model in context.

    Attributes
    ----------
    draws : Dataset
        The weighted points, or the posterior of a trace without weights.
    model : Density, or a PyMC or Bambi model
        The density of those two takes time to build, and discrete variables leave them none.
    parameters : Parameters
    missing, unknown : list of str
        The free variables that only the model has, and the variables that only the trace has.
    """

    def __init__(self, groups: Groups, model: Any) -> None:
        self.groups = groups
        if fmt.WEIGHTS in groups:
            sample = read_weighted(from_groups(groups))
            self.draws, self._weight = sample.draws, sample.weight
        else:
            has_chain = "posterior" in groups or fmt.PROPOSALS not in groups
            self.draws = draws_of(groups, "posterior" if has_chain else fmt.PROPOSALS)
            self._weight = normalize(np.zeros([self.draws.sizes[dim] for dim in SAMPLE_DIMS]))
        self.model = find_model(model)
        if is_pymc_model(self.model) and "__obs__" in self.model.coords:  # Bambi built it.
            refuse_bambi_draws(groups.get("posterior", self.draws))
        if not (is_pymc_model(self.model) or is_bambi_model(self.model)):
            self.model = as_density(self.model, like=self.draws)
        self.parameters = parameters_of(self.model, self.draws)
        self.missing = self.parameters.missing(self.draws)
        shown = groups.get("posterior", self.draws)
        self.unknown = [name for name in self.parameters.unknown(self.draws) if name in shown]

    @cached_property
    def density(self) -> Density | None:
        """The model's density. A caller that needs one will say why there is none."""
        try:
            return as_density(self.model, like=self.draws)
        except InputError:
            return None

    @property
    def is_function(self) -> bool:
        """Whether the model is a user's function, and no library's."""
        return isinstance(self.model, Density) and self.model.labels is None

    @cached_property
    def own(self) -> Witness | None:
        """A few of the points at which we evaluated the trace's model."""
        return own_witness(self.groups, _POINTS_OF_A_FUNCTION if self.is_function else _POINTS)

    @cached_property
    def other_data(self) -> str | None:
        """How the data differ."""
        return other_data(self.groups, self.parameters.labels)

    def other_parameters(self, model: str) -> list[str]:
        """Describe the free variables of the `model` that the draws lack, or hold in part."""
        causes = [
            f"`{name}` has shape {self.parameters.shapes[name]} in {model} and "
            f"{self.draws[name].shape[2:]} in the trace"
            for name in self.parameters.reshaped(self.draws)
        ]
        return [*causes, f"only {model} has {self.missing}"] if self.missing else causes

    def size(self, names: Collection[Any]) -> int:
        """Return how many values those of the variables `names` that the draws have hold."""
        arrays = (x for name, x in self.draws.items() if name in names and "draw" in x.dims)
        return int(sum(np.prod(array.shape[2:]) for array in arrays))

    def underived(self, names: Collection[str]) -> list[str]:
        """Return those of the variables `names` that seem to be no functions of the parameters."""
        if not names:
            return []
        free = [name for name in self.parameters.shapes if name in self.draws]
        draws = self._typical(_REGRESSED_DRAWS, [*free, *names])
        regressors = scalars(draws, free)
        return [
            name
            for name in names
            if np.ptp(values := scalars(draws, [name], 10), axis=(1, 2)).any()
            if not np.median(explained(values, regressors)) > _MIN_EXPLAINED_VARIANCE
        ]

    def compare_log_density(self) -> Verdict | None:
        """Compare the model's log density with ours and the sampler's, if the trace has either."""
        assert self.density is not None
        own, verdict = self.own, None
        if own is not None and own.dim != self.density.dim:
            raise Mismatch(
                f"the parameters differ: the model has {self.density.dim} free values and the "
                f"trace {own.dim}{self._only_in_trace}"
            )
        if own is not None and (verdict := self._compare(own)) and verdict.cause:
            if self._fits_unedited(own):
                raise Mismatch("the draws were edited after sampling", remedy=UNDO_EDITS)
            return self._explained(verdict, own)
        # A function's coordinates need not be the sampler's, so `lp` only gives `reweight` a hint.
        theirs = None if self.is_function else samplers_witness(self.groups, _POINTS)
        if theirs is None or self.parameters.missing(theirs.draws):
            return verdict
        if own is not None and verdict is None and theirs.sampler == own.sampler:
            return None
        if theirs.sampler == OURS and "observed_data" not in self.groups:
            theirs = theirs._replace(sampler=None)  # We may have sampled a plain function.
        found = self._compare(theirs)
        if found and found.cause and verdict:
            cause = "it fits the weighted points, but `posterior` was edited or is another model's"
            raise Mismatch(cause, remedy=UNDO_EDITS)
        return self._explained(found, theirs) if found and found.cause else verdict or found

    def _compare(self, witness: Witness) -> Verdict | None:
        assert self.density is not None
        density = self.density.labelled_like(witness.draws)
        if witness.points is not None and self.parameters.missing(witness.draws):
            return witnessed.compare_at(density, witness, witness.points)
        return witnessed.compare_log_density(density, witness, "observed_data" in self.groups)

    def edited(self) -> list[str]:
        """Return the free variables whose values the user has changed since they were weighted."""
        if self.own is None or (before := self.own.unedited) is None:
            return []
        now = self.own.draws
        return [
            name
            for name in self.parameters.shapes
            if name in before and name in now and before[name].size == now[name].size
            # Sorted, since elements may have been reordered with their labels.
            if not np.allclose(np.sort(before[name], None), np.sort(now[name], None), atol=0)
        ]

    def _fits_unedited(self, own: Witness) -> bool:
        """Whether the model is that of the points as they were before the user's edits."""
        if own.unedited is None or own.unedited.equals(own.draws):
            return False
        verdict = self._compare(own._replace(draws=own.unedited))
        return verdict is not None and verdict.cause is None

    def _explained(self, verdict: Verdict, witness: Witness) -> Verdict:
        """Add to a difference in the log density what may have made it."""
        labels, shapes = self.parameters.labels, self.parameters.shapes
        if conflicts := labels.conflicts(witness.draws, shapes, in_order=True):
            return Verdict(f"{verdict.cause}, and {conflicts[0]}")
        return Verdict(
            f"{verdict.cause}, so a prior, the likelihood or the data changed since sampling, or "
            f"the draws were edited{self._only_in_trace}"
        )

    @property
    def _only_in_trace(self) -> str:
        return f"; only the trace has {self.unknown}" if self.unknown else ""

    def other_derived(self) -> str | None:
        """Compare the variables that the model derives from the draws with the stored ones."""
        derived = (name for name in self.draws if name not in self.parameters.shapes)
        if self.is_function or self.missing or not set(derived) - set(self.unknown):
            return None
        assert self.density is not None
        return witnessed.other_derived(self.density, self._typical(_POINTS, self.draws))

    def lies_elsewhere(self) -> bool:
        """Whether the model's posterior is clearly not where the draws are."""
        # Around a chain, a function's fresh points tell this at no extra cost.
        if self.density is None or (self.is_function and plain_chain(self.groups) is not None):
            return False
        count = _LOCATING_DRAWS_OF_A_FUNCTION if self.is_function else _LOCATING_DRAWS
        draws = self._typical(count, self.parameters.shapes or self.draws)
        return witnessed.lies_elsewhere(self.density, draws)

    def _typical(self, count: int, names: Collection[Any]) -> xr.Dataset:
        """Return a resample of at most `count` draws of the variables `names`."""
        rows = systematic_indices(self._weight, min(count, self._weight.size), 1 / 2)
        return some_draws(self.draws[[name for name in self.draws if name in names]], rows)
