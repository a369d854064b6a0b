"""A few numbers that show whether a long series has changed, and whether by more than its units.

A sketch is a handful of weighted averages. Their weights sum to one, so a shift or a rescaling of
the series does the same to its sketch. They are random, so any other change shows as a residual.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array

#: Averages in a sketch. A line takes two, and the rest test it. Stored sketches rely on this number
#: and the next.
_AVERAGES = 8
#: Longer series are averaged in this many blocks first.
_BLOCKS = 1024
#: A change of this share of the standard deviation is below any Monte Carlo error.
_NEGLIGIBLE = 1e-4
#: Rounding moves an average by less than this share of its size, in either precision.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 5e-7, 1e-12


class Sketch(NamedTuple):
    """The `averages` ``(8, m)`` of ``m`` series, and their relative `rounding` error."""

    averages: Array
    rounding: float

    @classmethod
    def of(cls, series: Array, *, pooled: bool = False) -> "Sketch":
        """Sketch the columns of `series` ``(n, m)``, or if `pooled` one average of them all."""
        series = np.where(np.isfinite(series), series, 0.0)
        starts = np.unique(np.arange(_BLOCKS) * len(series) // _BLOCKS)
        with np.errstate(all="ignore"):
            some = series[starts]
            is_single = (some == some.astype(np.float32)).all()
            blocks = np.add.reduceat(series, starts, dtype=np.float64)
            blocks /= np.diff(starts, append=len(series))[:, None]
            if pooled:
                blocks = blocks @ _weights(blocks.shape[1])[:, :1]
            averages = np.nan_to_num(_weights(len(blocks)).T @ blocks, posinf=0, neginf=0)
        return cls(averages, _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING)

    @property
    def varies(self) -> bool:
        """Whether any of the series is more than a constant."""
        return bool(_standardised(self.averages, self.rounding)[0].any())

    def equals(self, other: "Sketch") -> bool:
        """Whether both are of the same series, up to rounding."""
        if self.averages.shape != other.averages.shape:
            return False
        return bool(self.agrees(other.averages, other.rounding).all())

    def agrees(self, averages: Array, rounding: float | Array = 0.0) -> Array:
        """Return for each series whether `averages`, with their own `rounding`, match its own."""
        slack = np.maximum(self.rounding, rounding) * np.abs(self.averages).max(axis=0)
        slack += _NEGLIGIBLE * np.ptp(self.averages, axis=0) / 2
        return np.abs(self.averages - averages).max(axis=0) <= slack


class Lines(NamedTuple):
    """For each new series, the old one at `source`, and the `slope` and `shift` that lead to it."""

    source: Array
    slope: Array
    shift: Array


def find_lines(old: list[Sketch], new: Sketch) -> Lines | None:
    """Express each `new` series by one of the `old`, counted end to end. None if one cannot be."""
    if not old:
        return None
    known = np.concatenate([each.averages for each in old], axis=1)
    rounding = np.concatenate([np.full(each.averages.shape[1], each.rounding) for each in old])
    old_shape, old_size = _standardised(known, rounding)
    new_shape, new_size = _standardised(new.averages, new.rounding)
    correlation = old_shape.T @ new_shape
    index = np.abs(correlation).argmax(axis=0)
    source = known[:, index]
    slope = correlation[index, np.arange(len(index))] * new_size / old_size[index]
    shift = new.averages.mean(axis=0) - slope * source.mean(axis=0)
    is_copy = new.agrees(source, rounding[index])
    slope, shift = np.where(is_copy, 1.0, slope), np.where(is_copy, 0.0, shift)
    fits = new.agrees(slope * source + shift, rounding[index])
    return Lines(index, slope, shift) if fits.all() else None


def _standardised(averages: Array, rounding: float | Array) -> tuple[Array, Array]:
    """Return centred columns of length one, or of zeros for a constant, and their former length."""
    centred = averages - averages.mean(axis=0)
    largest = np.abs(centred).max(axis=0)
    varies = largest > rounding * np.abs(averages).max(axis=0)
    centred = np.divide(centred, largest, out=np.zeros(centred.shape), where=varies)
    length = np.where(varies, np.linalg.norm(centred, axis=0), 1.0)
    return centred / length, np.where(varies, largest * length, 1.0)


@lru_cache(maxsize=8)
def _weights(count: int) -> Array:
    """Return ``(count, 8)`` weights that sum to one. NumPy has frozen this generator."""
    noise = np.random.RandomState(0).standard_normal((count, _AVERAGES))
    return 1 / count + (noise - noise.mean(axis=0)) / np.sqrt(count)
