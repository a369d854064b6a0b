"""Find each parameter's order of magnitude, where a climb's first frame is far too long or short.

A climb changes its frame by a bounded factor a step, and would give up before it reached 1e-21.
"""

from collections.abc import Generator

import numpy as np

from arviz_mcis.aliases import Array

#: A probe is far too long if the log density changes by this much, and too short by its reciprocal.
_EXTREME = 1e12
#: Powers of ten by which an axis is changed, until one suffices. Within the first, a climb copes.
_POWERS = (4, 8, 16, 32, 64, 128)
#: The most evaluations for one axis.
COST = 4 * len(_POWERS)


def misfits(rises: Array) -> Array:
    """Return -1 for each axis that is far too long, 1 if far too short, and else 0.

    `rises` ``(2, d)`` hold the change of the log density at the probes ahead and behind.
    """
    change = np.abs(rises)
    return (change.max(axis=0) < 1 / _EXTREME).astype(int) - (change.min(axis=0) > _EXTREME)


def rescaling(direction: int) -> Generator[float, Array, float]:
    """Return the factor, in `direction`, at which a probe changes the log density by about a nat.

    It yields factors, and is sent the `rises` ``(2,)`` of the probes at each. It returns 1 if the
    climb needs no help, or if no factor does.
    """

    def suffices(rises: Array) -> bool:
        return bool(np.abs(rises).max() > 1 if direction > 0 else np.abs(rises).min() < 1)

    for enough in _POWERS:
        if suffices((yield 10.0 ** (direction * enough))):
            break
    else:
        return 1.0
    if enough == _POWERS[0]:
        return 1.0
    short = enough // 2
    while enough - short > 1:
        middle = (short + enough) // 2
        if suffices((yield 10.0 ** (direction * middle))):
            enough = middle
        else:
            short = middle
    return float(10.0 ** (direction * enough))
