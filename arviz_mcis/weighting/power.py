"""Power-scaling of the prior, taken from the density that was sampled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.changed import COVER, PASS_MODEL, added_term_checks
from arviz_mcis.data.container import take_draws
from arviz_mcis.data.outline import UNKNOWN
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.likelihood import LikelihoodDensity
from arviz_mcis.targets.terms import is_numpyro, is_pymc, structure_of
from arviz_mcis.weighting.changed.by_ratio import first_sound, with_ratio
from arviz_mcis.weighting.changed.result import Changed

_NO_EVIDENCE = "A power of the prior is not normalised, so it has no evidence."
_NEARER = "Use a power nearer to 1, or pass a model with the changed prior."


class PowerScaling:
    """Reweights the `samples` of a trace to powers of the prior of its model, `density`."""

    def __init__(self, samples: list[WeightedSample], density: Density) -> None:
        self._samples = samples
        self._density = density
        self._prior = _stated_prior(density)
        self._log_priors: dict[int, Array] = {}
        terms = structure_of(density).possible_priors()
        self._checks = added_term_checks([term for term in terms if term.variables])

    def at(self, power: float) -> Changed:
        """Return the sample under the prior raised to `power`."""
        changed = first_sound(
            with_ratio(sample, self._log_ratio(at, power), self._checks)
            for at, sample in enumerate(self._samples)
        )
        checks = tuple(
            replace(check, advice=check.advice.replace(PASS_MODEL, _NEARER))
            if COVER.find([check])
            else check
            for check in changed.weights.checks
        )
        return Changed(
            changed.draws, replace(changed.weights, evidence=_NO_EVIDENCE, checks=checks)
        )

    def _log_ratio(self, at: int, power: float) -> Array:
        if at not in self._log_priors:
            self._log_priors[at] = self._log_prior(self._samples[at])
        log_prior = self._log_priors[at]
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(log_prior), (power - 1) * log_prior, -np.inf)

    def _log_prior(self, sample: WeightedSample) -> Array:
        """Return the log prior at each point. One of no weight may have overflowed: it gets NaN."""
        counts = sample.matters
        draws = take_draws(sample.draws, np.flatnonzero(counts)[None])
        log_prior = np.full(counts.shape, np.nan)
        with np.errstate(all="ignore"):
            log_prior[counts] = self._prior(self._density.unconstrain(draws)[0])
        return log_prior


def hierarchy_notes(density: Density) -> tuple[str, ...]:
    """Say if a power changes a level of a hierarchy, which may not be what the user means."""
    outline = density.normalization().outline
    priors = outline.priors if outline else {}
    if not (names := ", ".join(f"`{name}`" for name, prior in priors.items() if UNKNOWN in prior)):
        return ()
    return (
        f"The power also applies to the prior of {names}, which depends on other variables. To "
        "change the top of a hierarchy alone, pass whole models.",
    )


def _stated_prior(density: Any) -> Callable[[Array], Array]:
    """Return the log prior as a function of points. It has no Jacobian, which is not scaled."""
    if isinstance(density, LikelihoodDensity):
        prior = density.prior
        return lambda points: prior.log_factors(prior.constrain(points)).sum(axis=1)
    if is_pymc(density):
        from arviz_mcis.targets.pymc import stated_prior

        return stated_prior.stated_prior(density)
    if is_numpyro(density) and not density.sites.discrete:
        from arviz_mcis.targets.numpyro import own_prior

        return own_prior.stated_prior(density.sites)
    raise InputError(
        "`prior_powers` needs a model that tells its prior from its likelihood: PyMC, Bambi, "
        "`Target.from_likelihood`, or NumPyro with no discrete site. For any other, pass `models` "
        "a function that returns `(power - 1) * log_prior` for each power."
    )
