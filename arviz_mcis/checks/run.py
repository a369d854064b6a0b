"""Checks of the run that the weights were made from."""

from dataclasses import replace
from math import ceil
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.kernel import kernel_checks
from arviz_mcis.checks.origin import OWN_DRAWS
from arviz_mcis.checks.rounding import collapse_checks
from arviz_mcis.checks.rule import Route, Rule
from arviz_mcis.checks.weights import BETTER_CHAINS
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.r_hat import rank_r_hat
from arviz_mcis.data.container import SAMPLE_DIMS, numeric_rows
from arviz_mcis.data.record import Record, local_share
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import InputError

#: Scalars that the checks look at, and values in all; a larger trace is sampled evenly.
_MAX_SCALARS, _MAX_VALUES = 400, 4_000_000
#: The least ESS of a chain that only places kernels, and so need not follow the target closely.
_MIN_POOLED_ESS = 12
#: Chains agree up to this R-hat (Vehtari et al. 2021).
_GOOD_R_HAT = 1.01

R_HAT = Rule(
    "r_hat",
    measures="The chain's worst R-hat",
    when=f"Fails above {{limit}}, unless the method pools the chains. A note above {_GOOD_R_HAT}.",
    ok="The chains agree.",
    problem="The chains disagree (R-hat {value:.2f}).",
    remedy="Sample for longer, or reparameterise the model.",
    remedies=BETTER_CHAINS,
    limit=1.05,
)
_SLIGHT_R_HAT = replace(
    R_HAT, problem="The chains differ a little.", remedy="A longer run would be safer."
)
_POOLED_R_HAT = replace(
    R_HAT,
    remedy="The weights correct for that, but only the search can find a mode that no chain saw.",
)
CHAIN_ESS = Rule(
    "chain_ess",
    measures="The least effective sample size within the chains",
    when="Fails under {limit} and under a quarter of the draws; for mixture weights under "
    f"{_MIN_POOLED_ESS}; never for independent proposals. It fails the evidence if the chains are "
    "too short to measure.",
    ok="Each chain has explored its region.",
    problem="The chains hold only about {value:.0f} effective draws.",
    remedy=R_HAT.remedy,
    remedies=R_HAT.remedies,
    limit=100,
)
_POOLED_ESS = replace(CHAIN_ESS, remedy="The weights need few.")
UNMEASURED_CHAIN = replace(
    CHAIN_ESS, problem="The chains are too short to show that they have mixed.", scope="evidence"
)
ACCEPTANCE_RATE = Rule(
    "acceptance_rate",
    measures="Share of proposals accepted",
    when="A note under {limit:.0%}.",
    ok="The chains move.",
    problem="Few proposals were accepted.",
    remedy="Use a smaller step.",
    remedies={Route.DEFAULT_SAMPLER: "The fitted proposal suits this posterior poorly."},
    limit=0.05,
)
NAN_LOG_DENSITY = Rule(
    "nan_log_density",
    footnote=True,
    measures="Number of points at which the log density was NaN",
    when="A note if there are any.",
    problem="The log density was NaN at {value:.0f} of {size} points, which count as impossible.",
    remedy="If they are possible, fix the model. If not, return -inf there.",
)
NOISE = Rule(
    "noise",
    footnote=True,
    measures="Standard deviation of the log density at one point",
    when="A note above {limit}.",
    problem="The log density is random, with a standard deviation of about {value:.2g}. The "
    "results hold if the likelihood itself, not its logarithm, is estimated without bias.",
    remedy="A standard deviation above 1 or 2 makes the weights uneven: simulate more for each "
    "evaluation, as with more particles.",
    limit=0.01,
)
RULES = (R_HAT, CHAIN_ESS, ACCEPTANCE_RATE, NAN_LOG_DENSITY, NOISE)

#: How much a method leans on the chain: on its draws following the target, on each chain having
#: explored its own region, or not at all.
Reliance = Literal["mixed", "explored", "none"]


def scalars(dataset: xr.Dataset, names: list[str] | None = None, limit: int = 0) -> Array:
    """Return an even spread of the numeric scalars ``(scalar, chain, draw)`` of each variable."""
    names = numeric_names(dataset) if names is None else names
    limit = limit or scalar_limit(dataset)
    names = names[:: ceil(len(names) / limit) or 1]
    each = max(limit // max(len(names), 1), 1)
    rows = [numeric_rows(_spread(dataset[name], each)) for name in names]
    rows = [part[:: ceil(len(part) / each) or 1] for part in rows]
    shape = [dataset.sizes[dim] for dim in SAMPLE_DIMS]
    return np.concatenate([np.empty((0, *shape)), *rows], dtype=np.float64)


def _spread(array: xr.DataArray, count: int) -> xr.DataArray:
    """Thin the longest axis of a variable before it is read, since it may be computed on demand."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim not in SAMPLE_DIMS}
    if not sizes:
        return array
    longest = max(sizes, key=sizes.__getitem__)
    return array.isel({longest: np.s_[:: ceil(sizes[longest] / count) or 1]})


def numeric_names(dataset: xr.Dataset) -> list[str]:
    """Return the variables that hold a number for each draw."""
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biuf" and set(SAMPLE_DIMS) <= set(array.dims)
    ]


def scalar_limit(dataset: xr.Dataset) -> int:
    """Return how many scalars of `dataset` are affordable."""
    points = dataset.sizes["chain"] * dataset.sizes["draw"]
    return int(np.clip(_MAX_VALUES // max(points, 1), 10, _MAX_SCALARS))


def check_distinct(draws: xr.Dataset) -> None:
    """Refuse a run that was joined to itself, which would pass for twice the information."""
    values = np.nan_to_num(scalars(draws, limit=10))
    chains, half = values.shape[1], values.shape[2] // 2
    if not len(values) or not np.ptp(values, axis=2).any(axis=0).all():
        return
    copied = len({values[:, chain].tobytes() for chain in range(chains)}) < chains
    if copied or np.array_equal(values[..., :half], values[..., half:]):
        raise InputError(
            "The trace holds the same draws twice, as when a run is concatenated with itself or "
            "with one of the same seed. Drop the copy, or sample again with another `random_seed`."
        )


def check_moved(posterior: xr.Dataset) -> None:
    """Refuse a chain that stayed at one point."""
    if posterior.sizes["draw"] < 2 or not (names := numeric_names(posterior)):
        return
    stuck = np.ones(posterior.sizes["chain"], bool)
    for name in names:
        rows = numeric_rows(posterior[name])
        stuck &= (rows == rows[..., :1]).all(axis=(0, 2))
        if not stuck.any():
            return
    raise InputError(
        f"Chains {posterior['chain'].to_numpy()[stuck].tolist()} never moved: no proposal was "
        "accepted. Sample again with a smaller step size or a longer warm-up, or drop them with "
        "`idata.sel(chain=[...])`."
    )


class Mixing(NamedTuple):
    """The worst R-hat of a trace, and its least ESS with each chain about its own mean."""

    r_hat: float
    ess: float
    size: int

    @classmethod
    def of(cls, posterior: xr.Dataset) -> "Mixing | None":
        """Measure `posterior`. None if it has nothing to measure."""
        return cls.of_values(scalars(posterior))

    @classmethod
    def of_values(cls, values: Array) -> "Mixing | None":
        """Measure the series ``(scalar, chain, draw)``."""
        values = values[np.isfinite(values).all(axis=(1, 2))]
        values = values[np.ptp(values, axis=(1, 2)) > 0]
        if not len(values) or values.shape[2] < 8:
            return None
        # Thinning hardly changes an R-hat that is large enough to matter.
        r_hat = rank_r_hat(values[..., :: max(values.shape[2] // 1000, 1)])
        time = autocorrelation_time(values - values.mean(axis=2, keepdims=True))
        return cls(float(np.fmax.reduce(r_hat)), float(values[0].size / time.max()), values[0].size)

    def checks(self, reliance: Reliance) -> tuple[Check, Check]:
        """Judge both for a method with this `reliance` on the chain."""
        return self._r_hat_check(reliance), self._ess_check(reliance)

    def _r_hat_check(self, reliance: Reliance) -> Check:
        if self.r_hat <= _GOOD_R_HAT:
            return R_HAT.passed(self.r_hat)
        if reliance != "mixed":
            return _POOLED_R_HAT.noted(self.r_hat)
        if self.r_hat <= R_HAT.limit:
            return _SLIGHT_R_HAT.noted(self.r_hat)
        return R_HAT.failed(self.r_hat)

    def _ess_check(self, reliance: Reliance) -> Check:
        if self.ess >= min(CHAIN_ESS.limit, self.size / 4):
            return CHAIN_ESS.passed(self.ess)
        if reliance == "none" or (reliance == "explored" and self.ess >= _MIN_POOLED_ESS):
            return _POOLED_ESS.noted(self.ess)
        return CHAIN_ESS.failed(self.ess)


def record_checks(record: Record, uses_kernel: bool) -> tuple[Check, ...]:
    """Return the checks of a recorded run, and of its stated kernel if the weights rest on that."""
    # Our own sampler has traced its failed points, and stored the verdict.
    checks = () if NAN_LOG_DENSITY.find(record.checks) else nan_checks(record.log_density)
    if record.accepted is not None:
        rate = record.accepted.mean()
        verdict = ACCEPTANCE_RATE.noted if rate < ACCEPTANCE_RATE.limit else ACCEPTANCE_RATE.passed
        checks += (verdict(rate),)
    if collapsed := collapse_checks(record.proposal):
        return checks + collapsed
    if is_fitted(record):
        return (*checks, OWN_DRAWS.passed())
    return checks + (kernel_checks(record) if uses_kernel else ())


def nan_checks(log_density: Array) -> tuple[Check, ...]:
    """Return a note if the model failed at some points."""
    failed = np.isnan(log_density).sum()
    return (NAN_LOG_DENSITY.noted(failed, size=log_density.size),) if failed else ()


def is_fitted(record: Record) -> bool:
    """Whether some proposals came from a distribution that our warm-up fitted to the posterior."""
    return record.kernel_omitted or any(part.weight.size for part in record.global_part)


def ignores_state(record: Record) -> bool:
    """Whether the proposals were drawn without regard to the chain."""
    if record.center is None:
        return record.kernel_omitted
    local = not record.global_part or any(map(local_share, record.global_part))
    return not local or bool((record.center == record.center[:, :1]).all())
