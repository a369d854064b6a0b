"""A proposal of few components and smooth weights, which is what Sobol points gain most from.

Each component gets its own stretch of a scramble, so small ones do little better than independent
points. examples/benchmarks/efficiency.py shows a change of any number here, and calibration.py
whether the error bars still hold.
"""

import numpy as np

from arviz_mcis.core.student import StudentMixture
from arviz_mcis.core.weights import log_mean, normalize
from arviz_mcis.fitting.pool import Pool
from arviz_mcis.fitting.shares import EVIDENCE_STAKE, standard_squares
from arviz_mcis.fitting.surrogate import Part, Surrogate

#: The main fit is widened by this over the root of the dimension, so that weights fall off towards
#: the faces of the unit cube. More wastes points.
_WIDENING = 0.2
#: The shares of the main fit, a heavy-tailed relative and a wide one. The last two bound the
#: weights. Each is a whole number of sixteenths, which a scramble splits into evenly.
_SHARES = (14, 1, 1)
#: Degrees of freedom and widening of those two.
_HEAVY = (4.0, 1.25)
_WIDE = (2.0, 1.6)
#: Weights above this multiple of their mean count as rough: even points hardly lessen their error.
_SMOOTH_WEIGHT = 1.3
#: About the variance for each point that a rich mixture leaves beyond that, on the scale where
#: independent exact draws have 1.
_RICH_VARIANCE = 0.08
#: Keeps the weight of a point that a proposal has missed from overflowing.
_MAX_LOG_WEIGHT = 100


def lean_proposal(rich: Surrogate, modes: StudentMixture, pool: Pool) -> Surrogate:
    """Return a lean relative of the `rich` proposal if the `pool` favours it, and else `rich`.

    `modes` has one component for each mode. Several modes keep the rich proposal.
    """
    if modes.weight.size > 1:
        return rich
    main = heavy = Part(modes)
    if curved := [part for part in rich.parts if part.layers]:
        # The close fit has the most layers, and its heavy-tailed relative the fewest.
        main, heavy = (_main_component(pick(curved, key=_depth)) for pick in (max, min))
    widening = 1 + _WIDENING / np.sqrt(modes.location.shape[1])
    parts = (
        main._replace(base=main.base.widened(np.inf, widening)),
        heavy._replace(base=heavy.base.widened(*_HEAVY) if heavy is main else heavy.base),
        Part(modes.widened(*_WIDE)),
    )
    lean = Surrogate.mix(_SHARES, [Surrogate((part,)) for part in parts])
    excess = _rough_variance(lean, pool)
    if excess >= _RICH_VARIANCE:
        excess -= _rough_variance(rich, pool)
    return lean if excess < _RICH_VARIANCE else rich


def _depth(part: Part) -> int:
    return len(part.layers)


def _main_component(part: Part) -> Part:
    base = part.base
    return part._replace(base=StudentMixture.single(base.location[0], base.scale[0], base.df[0]))


def _rough_variance(proposal: Surrogate, pool: Pool) -> float:
    """Estimate the variance that the large weights of `proposal` would give the worst mean."""
    inside = np.isfinite(pool.log_weight)
    points = pool.states.point[inside]
    posterior = normalize(pool.log_weight[inside])
    log_evidence = log_mean(pool.log_weight) + np.log(pool.log_weight.size)
    log_weight = pool.states.log_density[inside] - proposal.log_density(points) - log_evidence
    weight = np.exp(np.clip(log_weight, 0, _MAX_LOG_WEIGHT))
    excess = np.maximum(weight - _SMOOTH_WEIGHT, 0)
    stake = EVIDENCE_STAKE + standard_squares(points, posterior)
    return float(((posterior * excess**2 / weight) @ stake).max())
