"""Whether the weights divide by the density that their points were really drawn from."""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.kernel import KERNEL
from arviz_mcis.checks.rounding import COLLAPSED, ROUNDING
from arviz_mcis.checks.rule import Rule
from arviz_mcis.core.variance import ErrorModel, log_mean_and_mcse
from arviz_mcis.core.weights import kish_ess, normalize, systematic_indices
from arviz_mcis.data.record import Record
from arviz_mcis.data.weights import Check
from arviz_mcis.fitting.surrogate_fit import Training, fit_surrogate

#: A test density is cut off at this share of its mass: its tails would add noise.
_INNER = 0.9
#: The most draws that it is fitted to, and the draws that measure its mass, to about 0.5%.
_FIT_DRAWS, _MASS_DRAWS = 2_000, 10_000
#: Fewer effective draws for each dimension give no useful fit.
_MIN_FIT_ESS = 10
#: The test allows this many standard errors, and sees nothing if one exceeds `_MAX_NOISE`.
_MASS_ERRORS, _MAX_NOISE = 4, 0.1

ORIGIN = Rule(
    "origin",
    measures="None",
    when="Fails the evidence unless something shows that the weights carry it.",
    ok="{reason}",
    problem="{reason}",
    scope="evidence",
    vouches=True,
)
OWN_DRAWS = replace(ORIGIN, ok="The points were drawn here, from a density that is known exactly.")
NO_ORIGIN = replace(ORIGIN, problem="Nothing shows that these weights carry the evidence.")
PROPOSAL_MASS = Rule(
    "proposal_mass",
    measures="Log of the mass of a density that you gave as a function",
    when=f"Fails the evidence beyond {{limit}} plus {_MASS_ERRORS} standard errors, or if it is "
    "too noisy to measure.",
    ok="`{name}` is normalised, and describes the proposals.",
    problem="`{name}` is not the normalised density of the proposals: it is off by about "
    "{value:+.2g} where the posterior lies.",
    remedy="Keep every constant in `{name}`, and check that the proposals were drawn from it.",
    limit=0.015,  # Three errors of the test density's own mass.
    scope="evidence",
    vouches=True,
)
_UNKNOWN_MASS = replace(
    PROPOSAL_MASS,
    problem="The run is too short to show that `{name}` is normalised.",
    remedy="Sample for longer, or give `reweight` the model.",
)
NORMALIZATION = Rule(
    "normalization",
    measures="None",
    when="Fails the evidence if the [prior does not integrate to one](normalization.md).",
    problem="{problems}",
    scope="evidence",
)
RULES = (NORMALIZATION, COLLAPSED, ROUNDING, KERNEL, PROPOSAL_MASS, ORIGIN)


def mass_check(name: str, record: Record, log_marginal: Array, errors: ErrorModel) -> Check:
    """Test a user's density by integrating a known one with it, as Gelfand and Dey (1994) do.

    A sampler needs its proposal density only up to a constant, which would pass into the evidence.

    Parameters
    ----------
    name : str
        The argument that gave the density.
    log_marginal : (chain, draw) array
        The density of each proposal that the weights divide by.
    errors : ErrorModel
        How the proposals depend on each other.
    """
    log_test = np.empty(log_marginal.shape)
    log_weight = record.log_target - log_marginal
    early = np.arange(log_marginal.shape[1]) < log_marginal.shape[1] // 2
    # Each half of the run is tested with a density fitted to the other.
    for half in (early, ~early):
        other = log_weight[:, ~half].ravel()
        ess = kish_ess(normalize(other)) if np.isfinite(other).any() else 0
        if ess < _MIN_FIT_ESS * (record.proposal.shape[2] + 1):
            return _UNKNOWN_MASS.failed(name=name)
        rows = systematic_indices(normalize(other), min(int(ess), _FIT_DRAWS), 1 / 2)
        draws = np.concatenate(record.proposal[:, ~half])[rows]
        training = Training(draws, record.log_target[:, ~half].ravel()[rows], 0 * rows, 1)
        values = _test_density(training, np.concatenate(record.proposal[:, half]))
        log_test[:, half] = values.reshape(len(log_test), -1)
    if not np.isfinite(log_test).any():
        return _UNKNOWN_MASS.failed(name=name)
    log_integral, noise = log_mean_and_mcse(log_test - log_marginal, errors)
    if not noise < _MAX_NOISE:
        return _UNKNOWN_MASS.failed(-log_integral, name=name)
    allowed = PROPOSAL_MASS.limit + _MASS_ERRORS * noise
    return PROPOSAL_MASS.require(abs(log_integral) < allowed, -log_integral, name=name)


def _test_density(training: Training, points: Array) -> Array:
    """Return at `points` the log of a density that is fitted to the draws, and ends before them."""
    rng = np.random.default_rng(0)  # Weights on recorded proposals repeat exactly.
    surrogate = fit_surrogate(training, rng, 0.0)
    own = surrogate.sample(_MASS_DRAWS, rng)
    low, high = training.points.min(axis=0), training.points.max(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        at_own, at_points = surrogate.log_density(own), surrogate.log_density(points)
    level = np.nanquantile(at_own, 1 - _INNER)

    def is_inside(sample: Array, log_density: Array) -> Array:
        return (log_density > level) & ((sample >= low) & (sample <= high)).all(axis=1)

    mass = max(is_inside(own, at_own).mean(), 1 / _MASS_DRAWS)
    return np.where(is_inside(points, at_points), at_points - np.log(mass), -np.inf)
