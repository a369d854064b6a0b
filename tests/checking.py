"""Assertions in units of MCSE, against a target from `known_targets`."""

import numpy as np

import arviz_mcis as mcis

#: An error over the MCSE of 16 Sobol scrambles is Student-like. It passes this as rarely as a
#: normal error passes 4.
SOBOL_MCSES = 5


def mean_z(idata, known):
    """Return the errors of the weighted means, in MCSEs."""
    result = mcis.expectation(idata, lambda draws: draws["x"])
    return ((result["mean"] - known.mean) / result["mcse"]).to_numpy()


def evidence_z(idata, known):
    """Return the error of the log evidence, in MCSEs."""
    evidence = mcis.evidence(idata)
    return (evidence.log_evidence - known.log_z) / evidence.mcse


def assert_recovers(idata, known, mcses=4):
    assert np.abs(mean_z(idata, known)).max() < mcses
    assert abs(evidence_z(idata, known)) < mcses


def verdicts(idata):
    return mcis.diagnose(idata)["verdict"].to_dict()


class Counting:
    """A standard normal's log density that counts its calls, and fails at one of them."""

    def __init__(self, fail_at=None, error=None):
        self.calls, self.fail_at, self.error = 0, fail_at, error

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fail_at:
            raise self.error
        return -0.5 * x @ x
