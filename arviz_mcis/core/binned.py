"""Gaussian kernel density estimates at the sample's own points, by binning and FFT."""

import itertools
from functools import reduce

import numpy as np
from scipy import signal

from arviz_mcis.aliases import Array

_MAX_CELLS = 2**21
#: Grid nodes in one bandwidth, where the grid has room.
_RESOLUTION = {1: 8.0, 2: 3.0, 3: 1.5}


class BinnedSample:
    """`points` ``(n, d)`` shared linearly between the nodes of a grid that resolves `bandwidth`.

    Attributes
    ----------
    bandwidth : float
        The one asked for, or the smallest that the largest grid resolves.
    """

    def __init__(self, points: Array, bandwidth: float) -> None:
        count, dim = points.shape
        volume = np.prod(np.ptp(points, axis=0) + bandwidth)
        self.spacing = max(bandwidth / _RESOLUTION[dim], (volume / _MAX_CELLS) ** (1 / dim))
        self.bandwidth = max(bandwidth, self.spacing)
        position = (points - points.min(axis=0)) / self.spacing
        lower = position.astype(np.int64)
        self.fraction = position - lower
        shape = tuple(lower.max(axis=0) + 2)
        corners = np.array(list(itertools.product((0, 1), repeat=dim)))
        self.nodes = np.array([np.ravel_multi_index(tuple((lower + c).T), shape) for c in corners])
        self.shares = np.array(
            [np.where(c, self.fraction, 1 - self.fraction).prod(axis=1) for c in corners]
        )
        mass = np.bincount(self.nodes.ravel(), self.shares.ravel(), int(np.prod(shape)))
        self.mass = mass.reshape(shape) / count

    def density(self, bandwidth: float) -> Array:
        """Return the estimate at each point, made for use as a denominator.

        Noise in an estimate inflates its reciprocal. Each point's own kernel is replaced by the
        integral of the squared kernel, which cancels that to first order.
        """
        count, dim = self.fraction.shape
        # Binning and reading off each add the variance of a triangle one cell wide.
        width = np.sqrt((bandwidth / self.spacing) ** 2 - 1 / 3)
        reach = int(5 * width) + 1
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        kernel /= kernel.sum() * self.spacing
        lines = [kernel.reshape(-1, *[1] * (dim - 1)).swapaxes(0, axis) for axis in range(dim)]
        grid = reduce(
            lambda mass, axis: signal.fftconvolve(mass, lines[axis], "same", axes=axis),
            range(dim),
            self.mass,
        )
        total = (grid.ravel()[self.nodes] * self.shares).sum(axis=0)
        apart = 2 * self.fraction * (1 - self.fraction)
        own = ((1 - apart) * kernel[reach] + apart * kernel[reach + 1]).prod(axis=1) / count
        return np.maximum(total - own, 0.0) + (2 * np.sqrt(np.pi) * bandwidth) ** -dim / count
