"""What a weighting method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.run import Mixing, is_fitted
from arviz_mcis.data.container import Groups, draws_of
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.format import FRESH_DRAWS, PROPOSAL_STATS
from arviz_mcis.data.record import Record, read_record
from arviz_mcis.data.weights import Weights, plain_chain, walkers_in
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.resolve import as_density


@dataclass(frozen=True)
class Request:
    """A trace without weights, and the checked arguments of `reweight`."""

    groups: Groups
    rng: np.random.Generator
    model: Any = None
    correction: bool = True
    max_components: int | None = None
    control_variate: str | None = None
    marginal_logpdf: Callable[[Array], Array] | None = None
    proposal_logpdf: Callable[[Array, Array], Array] | None = None
    draws: int | None = None
    kernel: str = "fitted"
    bridge: bool | None = None
    search: bool | None = None
    cores: int | None = None
    executor: Any = None
    progressbar: bool = False

    @property
    def is_recorded(self) -> bool:
        """Whether the trace has recorded proposals."""
        return PROPOSAL_STATS in self.groups

    @cached_property
    def mixing(self) -> Mixing | None:
        """How well the chain mixed. None if there is no chain, or too short a one."""
        if (posterior := plain_chain(self.groups)) is not None:
            return Mixing.of(posterior)
        if self.is_recorded and self.record.center is not None:
            return Mixing.of_values(np.moveaxis(self.record.center, -1, 0))
        return None

    @property
    def route(self) -> Route:
        """How the user came by this trace."""
        if not self.is_recorded:
            return Route.PLAIN_TRACE
        if self.record.kernel == Record.kernel:
            return Route.OWN_SAMPLER if self.model is None else Route.PLAIN_TRACE
        return Route.DEFAULT_SAMPLER if is_fitted(self.record) else Route.CHOSEN_PROPOSAL

    @cached_property
    def record(self) -> Record:
        """The recorded proposals. Raises if the trace has none."""
        return read_record(self.groups)

    @cached_property
    def density(self) -> Density:
        """The model's density. Raises if there is no model."""
        return as_density(self.model, like=self.groups.get("posterior"))

    def refuse_flat_chain(self) -> None:
        """Refuse an ensemble's flat chain, whose rows would pass for independent draws."""
        if (chain := plain_chain(self.groups)) is not None and (walkers := walkers_in(chain)):
            raise InputError(
                f"The rows of `posterior` are {walkers.count} walkers that take turns, as in "
                "emcee's `get_chain(flat=True)`. Pass the sampler itself, or a trace with one "
                "chain for each walker."
            )

    def points(self, outcome: "Outcome") -> xr.Dataset:
        """Return the labelled points that `outcome` weights."""
        if outcome.fresh_draws is not None and outcome.weights.source == FRESH_DRAWS:
            return draws_of({FRESH_DRAWS: outcome.fresh_draws}, FRESH_DRAWS)
        return draws_of(self.groups, outcome.weights.source)


class Outcome(NamedTuple):
    """A method's weights before they are judged.

    `fresh_draws` holds the points if ``weights.source`` is the `importance_draws` group.
    """

    weights: Weights
    normalization: Normalization
    fresh_draws: xr.Dataset | None = None
