"""A log density that is noisy, as the estimate of a particle filter is.

Importance weights need only that the likelihood be unbiased. But a climb takes differences of its
logarithm, and must take them over distances at which the target's own fall exceeds the noise.
"""

import numpy as np

from arviz_mcis.aliases import Array

#: Evaluations from which the noise at a point is measured, to about a quarter.
REPEATS = 8
#: Standard deviations by which the highest of many noisy values may be too high.
LUCK = 3.0
#: A frame that is told to shrink by more than this factor may be seeing noise.
SUSPECT_STRETCH = 0.5
#: Tempering by this multiple of the noise leaves the curvature from `newton.PROBE` an error of
#: about a third. The error of a Hessian's eigenvalues grows with the root of the dimension.
_TEMPERING = 100.0
#: Smaller differences, in nats and relative to the value, are rounding or do no harm.
_ABSOLUTE_GAP, _RELATIVE_GAP = 1e-3, 1e-9


def repeats(point: Array, count: int = REPEATS) -> Array:
    """Return offsets from `point` ``(1, d)`` that change only its last digits.

    A model that seeds itself from its argument is as rough as a random one, and shows it so.
    """
    return np.arange(1, count + 1)[:, None] * np.spacing(point)


def agree(values: Array, value: Array) -> bool:
    """Whether repeated `values` of the log density are the same but for rounding."""
    return np.allclose(values, value, _RELATIVE_GAP, _ABSOLUTE_GAP)


def widening(noise: float, dim: int) -> float:
    """Return the root of the temperature at which probes see the target through this `noise`."""
    return float(np.sqrt(1 + _TEMPERING * noise * np.sqrt(dim)))
