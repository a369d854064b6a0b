"""The parts of a Bayes factor: logarithms with their variances and their doubts."""

from typing import NamedTuple

from arviz_mcis.checks.origin import NORMALIZATION
from arviz_mcis.checks.table import by_cause
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Weights, failures
from arviz_mcis.weighting.changed.source import has_sound_integral


class Estimate(NamedTuple):
    """A logarithm with its variance, the reasons to doubt it, and notes on what it assumes."""

    value: float
    variance: float
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def less(self, other: "Estimate") -> "Estimate":
        """Return the difference from an independent estimate."""
        return Estimate(
            float(self.value) - float(other.value),
            self.variance + other.variance,
            self.doubts + other.doubts,
            self.notes + other.notes,
        )


def evidence_of(weights: Weights) -> Estimate:
    """Return an evidence with its doubts, but for those about the prior's mass."""
    evidence = weights.evidence
    assert isinstance(evidence, Evidence)
    doubts: tuple[str, ...] = ()
    if not has_sound_integral(weights):
        checks = tuple(
            check for check in by_cause(weights.checks) if not NORMALIZATION.find([check])
        )
        doubts = failures(checks, "evidence") or evidence.warnings
    return Estimate(evidence.log_evidence, evidence.mcse**2, doubts)
