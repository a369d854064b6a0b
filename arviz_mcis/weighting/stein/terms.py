"""Choose the control variates, and find the weights that balance them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from arviz_mcis.aliases import Array
from arviz_mcis.checks.gradients import STEIN
from arviz_mcis.core.controls import LEAST_ERROR, TERM_SETS, Controls, TermSet, term_count
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import normalize
from arviz_mcis.weighting.precision import Yardstick, typical

#: The fewest draws for each term. With fewer, no positive weights may balance the terms.
MIN_DRAWS_PER_TERM = 3.5
#: The draws for each term, and the most terms, up to which a set is tried. The cost grows with the
#: square of the terms, and a statistic that they do not explain loses about their share of draws.
_AFFORDABLE: dict[TermSet, tuple[float, float]] = {
    "linear": (MIN_DRAWS_PER_TERM, np.inf),
    "squares": (MIN_DRAWS_PER_TERM, 1000),
    "cubes": (16, 500),
    "pairs": (16, 500),
    "triples": (16, 500),
}
#: Terms times draws of any set but the smallest, which bounds the memory at about a gigabyte.
_MAX_VALUES = 30_000_000
#: A larger set must cut the typical variance to this share. Its residuals have heavier tails, which
#: makes error bars noisier, so a small gain is not worth it.
_WORTHWHILE = 0.85
#: Newton steps allowed. Balanced weights take under ten, and more would not find them.
_MAX_STEPS = 30
#: Parameters whose terms are tested together, which bounds the memory.
_BLOCK = 16


def _candidates(controls: Controls) -> Iterator[Controls]:
    """Yield the sets of terms that this dimension and number of draws allow, smallest first."""
    dim = controls.points.shape[2]
    size = controls.points[..., 0].size
    last = 0
    for terms in TERM_SETS:
        count = term_count(terms, dim)
        draws_per_term, most = _AFFORDABLE[terms]
        if count > min(size / draws_per_term, most) or (last and count * size > _MAX_VALUES):
            return
        if count > last:
            yield replace(controls, terms=terms)
        last = count


class Trial(NamedTuple):
    """A set of terms, with its typical and largest variance on held-out draws over the chain's."""

    controls: Controls
    typical: float
    worst: float

    @property
    def is_harmless(self) -> bool:
        """Whether no estimate loses much to the chain."""
        return self.worst <= STEIN.limit


def ranked(controls: Controls, yardstick: Yardstick) -> list[Trial]:
    """Return the sets of terms that are worth solving for, the best first."""
    chosen: list[Trial] = []
    for candidate in _candidates(controls):
        ratios = yardstick.ratios_of_residuals(candidate.residuals)
        trial = Trial(candidate, typical(ratios), float(ratios.max()))
        if not chosen or _improves(trial, chosen[0]):
            chosen.insert(0, trial)
    return chosen


def _improves(larger: Trial, smaller: Trial) -> bool:
    if larger.is_harmless != smaller.is_harmless:
        return larger.is_harmless
    return larger.typical < _WORTHWHILE * smaller.typical


def balancing_log_weights(controls: Controls) -> Array | None:
    """Return the log weights ``(chain, draw)`` nearest to equal ones that balance the terms.

    They are linear in the terms, with coefficients that minimise a convex function (exponential
    tilting). None if there are no such weights.
    """
    rows, means, penalty = controls.design()
    size = rows.shape[1]

    def objective(coefficients: Array) -> tuple[float, Array]:
        log_weight = coefficients @ rows
        pull = penalty @ coefficients
        value = np.expm1(log_weight).mean() + coefficients @ (pull / 2 - means)
        return value, rows @ np.exp(log_weight) / size + pull - means

    def curvature(coefficients: Array, direction: Array) -> Array:
        weight = np.exp(coefficients @ rows)
        return rows @ (weight * (direction @ rows)) / size + penalty @ direction

    with np.errstate(all="ignore"):
        fit = optimize.minimize(
            objective,
            np.zeros(len(rows)),
            jac=True,
            hessp=curvature,
            method="trust-ncg",
            options={"gtol": LEAST_ERROR / 100, "maxiter": _MAX_STEPS},
        )
    log_weight = (fit.x @ rows).reshape(controls.points.shape[:2])
    is_solved = np.linalg.norm(fit.jac) < LEAST_ERROR
    return log_weight if is_solved and controls.are_balanced(normalize(log_weight)) else None


def largest_imbalance(controls: Controls) -> float:
    """Return the most MCSEs by which the plain mean of a linear or square term misses zero."""
    chain = ErrorModel("autocorrelated")
    scores = []
    for start in range(0, controls.points.shape[2], _BLOCK):
        some = np.s_[..., start : start + _BLOCK]
        values = Controls(controls.points[some], controls.gradient[some], "squares").values()
        totals = values.sum(axis=(1, 2))
        noise = chain.sum_variance(values - values.mean(axis=(1, 2), keepdims=True))
        with np.errstate(all="ignore"):
            scores.append(np.where(totals == 0, 0.0, np.abs(totals) / np.sqrt(noise)))
    return float(np.concatenate(scores).max())
