"""Weighted points in the plane: thinning them for a scatter plot, and their density."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from arviz_mcis.aliases import Array
from arviz_mcis.core.weights import kish_ess, systematic_indices
from arviz_mcis.plots.marginal import Marginal
from arviz_mcis.plots.options import Axes, with_defaults

#: More markers than this in one panel are slow to draw and add nothing to the picture.
MAX_MARKERS = 4000
_CELLS = 128


def thin_by_weight(weight: Array, count: int = MAX_MARKERS) -> tuple[Array, Array]:
    """Return flat positions of at most `count` points, and how many equal draws each stands for."""
    order = np.random.default_rng(0).permutation(weight.size)  # As in `thin_evenly`.
    positions = order[systematic_indices(weight.ravel()[order], min(count, weight.size), 0.5)]
    return np.unique(positions, return_counts=True)


def thin_evenly(size: int, count: int = MAX_MARKERS) -> Array:
    """Return at most `count` of the positions below `size`, without regard to weight."""
    if size <= count:
        return np.arange(size)
    # A fixed stride could fall in step with a pattern in the points, such as antithetic pairs.
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))


class Surface(NamedTuple):
    """A density on the grid of points `x`, `y`, with the probability `mass` of each cell."""

    x: Array
    y: Array
    density: Array
    mass: Array

    def heights(self, probabilities: Array) -> Array:
        """Return the densities above which the given probabilities lie."""
        order = np.argsort(self.density, axis=None)[::-1]
        held = np.cumsum(self.mass.ravel()[order])
        last = np.minimum(np.searchsorted(held, probabilities), order.size - 1)
        return self.density.ravel()[order[last]]


def surface_of(first: Marginal | None, second: Marginal | None) -> Surface | None:
    """Return the joint Gaussian KDE of two scalars, or None if they are discrete or on a line.

    The grid and the kernel are sheared along the correlation, so that narrow ridges stay narrow.
    """
    if first is None or second is None or first.step or second.step:
        return None
    if not (kept := (first.weight > 0) & (second.weight > 0)).any():
        return None
    x, y, weight = first.values[kept], second.values[kept], first.weight[kept]
    weight = weight / weight.sum()
    some = systematic_indices(weight, 20_000, 0.5)
    body = np.ones(some.size, dtype=bool)
    for values in x[some], y[some]:
        low, high = np.quantile(values, [0.005, 0.995])
        body &= (values >= low) & (values <= high)
    (across, both), (_, along) = np.cov(x[some[body]], y[some[body]])
    if min(np.ptp(x[some[body]]), np.ptp(y[some[body]])) == 0:
        return None
    if both**2 >= (1 - 1e-10) * across * along:
        return None
    center, shear = x[some[body]].mean(), both / across
    coordinates = (x, y - shear * (x - center))
    factor = min(first.smoothing_ess, second.smoothing_ess, kish_ess(weight)) ** (-1 / 6)
    edges, widths = [], []
    for values in coordinates:
        low, lower, upper, high = np.quantile(values[some], [0.001, 0.25, 0.75, 0.999])
        spread = np.clip(values[some], low, high).std()
        bandwidth = factor * min(spread, (upper - lower) / 1.349 or spread)
        reach = 3 * bandwidth
        low = max(low, lower - 30 * (upper - lower or spread))
        high = min(high, upper + 30 * (upper - lower or spread))
        edges.append(np.linspace(low - reach, high + reach, _CELLS + 1))
        widths.append(bandwidth / (edges[-1][1] - edges[-1][0]))
    mass = np.histogram2d(*coordinates, bins=edges, weights=weight)[0]
    area = np.prod([side[1] - side[0] for side in edges])
    u, v = np.meshgrid(*((side[1:] + side[:-1]) / 2 for side in edges), indexing="ij")
    v = v + shear * (u - center)
    # No mass may cross a bound, so each kernel counts only its part within the points' range.
    inside = (u >= x.min()) & (u <= x.max()) & (v >= y.min()) & (v <= y.max())
    blurred, within = (
        ndimage.gaussian_filter(cells, widths, mode="constant") for cells in (mass, 1.0 * inside)
    )
    density = inside * blurred / np.maximum(within, 0.25) / area
    return Surface(u, v, density, mass) if density.any() else None


def draw_contours(
    ax: Axes, surface: Surface | None, masses: Array, fill: bool, color: Any, dashes: str = "-"
) -> None:
    """Draw the regions of highest density that hold the probabilities `masses`."""
    if surface is None:
        return
    top = surface.density.max()
    heights = np.unique(np.clip(surface.heights(masses), 1e-6 * top, (1 - 1e-6) * top))
    grid = surface.x, surface.y, surface.density
    for height in heights if fill else ():
        ax.contourf(*grid, [height, 2 * top], colors="C0", alpha=0.25)
    ax.contour(*grid, heights, colors=[color], linestyles=dashes, linewidths=1)


def draw_scatter(
    ax: Axes, x: Array, y: Array, weight: Array, style: Mapping[str, Any] | None
) -> None:
    """Draw points picked by weight, with an area for each time that they were picked."""
    positions, counts = thin_by_weight(weight)
    area = min(6.0 * (MAX_MARKERS / counts.sum()) ** 0.5, 30.0)
    look = with_defaults(style, {"s": area, "color": "C0", "alpha": 0.35, "linewidth": 0})
    if "markersize" in look:  # ArviZ 0.23 takes the properties of a line.
        look["s"] = look.pop("markersize") ** 2
    look["s"] = np.minimum(look["s"] * counts, 600)
    ax.scatter(x.flat[positions], y.flat[positions], **look)


def draw_hexagons(
    ax: Axes, x: Array, y: Array, weight: Array, cells: int, extent: tuple[float, ...]
) -> None:
    """Draw hexagons coloured by the weight in them."""
    # Matplotlib sums weights in a Python loop, but counts points quickly.
    positions = systematic_indices(weight, 200_000, 0.5)
    look = {"gridsize": cells, "extent": extent, "mincnt": 1, "linewidths": 0.1}
    ax.hexbin(x.flat[positions], y.flat[positions], **look)
