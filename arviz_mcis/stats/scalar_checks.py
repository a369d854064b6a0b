"""Diagnostics of each scalar, shared by `summary` and `diagnose`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.estimates import Estimates, tail_index
from arviz_mcis.core.r_hat import rank_r_hat
from arviz_mcis.data.container import arrays_of
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.stats.selection import Scalar, scalars_of


@dataclass(frozen=True)
class ScalarChecks:
    """One scalar of a weighted sample, beside the same scalar of the plain chain.

    Attributes
    ----------
    scalar : Scalar
    estimates : Estimates
    plain : (chain, draw) array or None
        The plain chain's draws.
    run : (chain, draw) array or None
        The Markov chain whose R-hat counts: the plain one, or else the one that was weighted.
    weights_k : float
        The Pareto k of the weights alone.
    """

    scalar: Scalar
    estimates: Estimates
    plain: Array | None
    run: Array | None
    weights_k: float

    @cached_property
    def pareto_k(self) -> float:
        """The larger Pareto k of the weights and of the weighted terms. NaN for a constant."""
        if not self.estimates.sd > 0:
            return np.nan
        return float(np.fmax(self.estimates.pareto_k, self.weights_k))

    @cached_property
    def r_hat(self) -> float:
        """The chain's rank-normalised R-hat. As in ArviZ it needs two chains."""
        run = self.run
        if run is None or len(run) < 2 or run.shape[1] < 4 or np.isnan(run).any():
            return np.nan
        return float(rank_r_hat(run))

    @property
    def ess_gain(self) -> float:
        """The bulk ESS over that of the plain chain."""
        if self.plain is None or not self.estimates.sd > 0:
            return np.nan
        if self.plain is self.estimates.values:
            return 1.0
        return self.estimates.ess_bulk / Estimates.of_chain(self.plain).ess_bulk


def iter_checks(sample: WeightedSample) -> Iterator[ScalarChecks]:
    """Yield the checks of each scalar of ``sample.draws``, whose variables must be numeric."""
    errors, chain, weights_k = sample.errors, sample.chain, tail_index(sample.weight)
    is_plain = chain is not None and sample.weights.source == "posterior"
    is_plain = is_plain and errors.kind == "autocorrelated" and np.ptp(sample.weight) == 0
    is_run = errors.kind == "autocorrelated" and errors.unit is None and not errors.inherited_ess
    others = {} if is_plain or chain is None else dict(arrays_of(chain))
    for name, array in arrays_of(sample.draws):
        twins: Iterator[Array | None] = repeat(None)
        if name in others:
            other = others[name]
            if {**other.sizes, "chain": 0, "draw": 0} == {**array.sizes, "chain": 0, "draw": 0}:
                twins = (twin.values for twin in scalars_of(other.transpose(*array.dims)))
        for scalar, twin in zip(scalars_of(array), twins, strict=False):
            plain = scalar.values if is_plain else twin
            run = scalar.values if plain is None and is_run else plain
            estimates = Estimates(scalar.values, sample.weight, errors)
            yield ScalarChecks(scalar, estimates, plain, run, weights_k)
