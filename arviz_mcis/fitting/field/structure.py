"""Find a model's hubs, and coordinates in which the precision of the rest is sparse.

Differences of the gradient give the Hessian at one point, and so its zeros. After that a few
gradients give it anywhere, since columns with no row in common can share one (Curtis, Powell &
Reid 1974). A dense precision is made diagonal instead.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.surrogate import Standardize

#: The step of a finite difference, in standard deviations. A smaller one suffers from rounding.
STEP = 1e-3
#: A partial correlation below this over the dimension counts as zero. All such lose 0.01 nats.
_NEGLIGIBLE = 0.2
#: A variable of at most so many values is taken for hyperparameters, and so is a value that
#: interacts with more than so many others. More hubs leave the field more nearly normal, and are
#: harder to fit themselves.
_SMALL_VARIABLE = 16
_MAX_NEIGHBOURS = 32
_MAX_HUBS = 64
#: A dense model without named variables takes so many hubs for each sign of a scale parameter.
_GUESSED_HUBS = 3
#: Beyond so many gradients for one Hessian, or entries in a column of its factor, dense is cheaper.
_MAX_COLOURS = 64
_MAX_FILL = 64
#: Gradients that estimate a nearly diagonal Hessian. With fewer, its other entries add more noise.
_DIAGONAL_COLOURS = 4


class Structure(NamedTuple):
    """A split of the coordinates into hubs and a field.

    Attributes
    ----------
    hubs, columns : int arrays
        The positions of the hubs, and of the field in an order that keeps its factor sparse.
    pattern : (f, f) sparse array
        Where the field's precision is not zero.
    colours : (f,) int array
        Coordinates of one colour are moved together.
    scale : (f,) array
        About the standard deviation of each coordinate given all others.
    basis, inverse : (f, f) arrays or None
        The field's values are `basis` times its coordinates. None stands for the identity.
    log_determinant : float
        Of the `basis`.
    """

    hubs: Array
    columns: Array
    pattern: sparse.coo_array
    colours: Array
    scale: Array
    basis: Array | None = None
    inverse: Array | None = None
    log_determinant: float = 0.0

    def field(self, points: Array) -> Array:
        """Return the field's coordinates ``(f, n)`` at `points` ``(n, d)``."""
        values = points.T[self.columns]
        return values if self.inverse is None else self.inverse @ values

    def slope(self, gradient: Array) -> Array:
        """Return a `gradient` ``(n, d)`` with respect to the field's coordinates, as ``(f, n)``."""
        values = gradient.T[self.columns]
        return values if self.basis is None else self.basis.T @ values

    def join(self, hubs: Array, field: Array) -> Array:
        """Return the points ``(n, d)`` with these `hubs` ``(n, k)`` and this `field` ``(f, n)``."""
        points = np.empty((self.hubs.size + self.columns.size, len(hubs)))
        points[self.hubs] = hubs.T
        points[self.columns] = field if self.basis is None else self.basis @ field
        return np.ascontiguousarray(points.T)


def factorize(matrix: sparse.csc_array, order: str = "NATURAL") -> SuperLU:
    """Factorise a symmetric `matrix` without pivoting, which gives ``L D L'``."""
    return splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})


def find_structure(
    evaluate: Evaluate, blocks: dict[str, slice], draws: Array, log_density: Array
) -> Structure | None:
    """Probe the model around its `draws` ``(n, d)``, which have this `log_density` ``(n,)``.

    The result is None if the log density is not smooth and concave enough there.
    """
    standard = Standardize.of(draws)
    # At a draw, since at the mean an interaction may vanish by symmetry.
    precision = _precision(evaluate, draws[-1], standard.sd)
    if not np.isfinite(precision).all() or not precision.diagonal().all():
        return None
    scale = 1 / np.sqrt(np.abs(precision.diagonal()))
    linked = np.abs(precision) * np.outer(scale, scale) > _NEGLIGIBLE / len(scale)
    named = _small_variables(blocks)
    crowded = np.flatnonzero(linked.sum(axis=0) > _MAX_NEIGHBOURS + named.size)
    hubs = np.union1d(named, crowded)
    if hubs.size > _MAX_HUBS:
        hubs = named
    if not hubs.size:
        hubs = _guess_hubs(standard.forward(draws)[0], log_density)
    columns = np.setdiff1d(np.arange(len(scale)), hubs)
    if structure := _sparse(hubs, columns, linked[np.ix_(columns, columns)], scale):
        return structure
    # The two points differ in the hubs, so the basis suits every blend of the two precisions.
    centred = draws[:, hubs] - standard.mean[hubs]
    height = centred @ np.linalg.lstsq(centred, log_density, rcond=None)[0]
    points = standard.mean, draws[height >= np.median(height)].mean(axis=0)
    pair = (_precision(evaluate, point, standard.sd)[np.ix_(columns, columns)] for point in points)
    return _diagonal(hubs, columns, *pair)


def _precision(evaluate: Evaluate, point: Array, sd: Array) -> Array:
    """Return minus the Hessian of the log density at `point`, by steps in units of `sd`."""
    states = evaluate(point + np.r_[[0 * sd], np.diag(STEP * sd)], True)
    assert states.gradient is not None
    precision = (states.gradient[0] - states.gradient[1:]) / (STEP * sd[:, None])
    precision[~np.isfinite(states.log_density[1:])] = np.nan
    return (precision + precision.T) / 2


def _small_variables(blocks: dict[str, slice]) -> Array:
    """Return the positions of the smallest variables, as many as may be hubs."""
    positions: list[int] = []
    for block in sorted((range(each.start, each.stop) for each in blocks.values()), key=len):
        if len(block) <= min(_SMALL_VARIABLE, _MAX_HUBS - len(positions)):
            positions += block
    return np.sort(np.array(positions, int))


def _guess_hubs(standard: Array, log_density: Array) -> Array:
    """Return the coordinates that go most with the log density, or with the size of the rest."""
    signs = np.c_[log_density, np.einsum("nd,nd->n", standard, standard)]
    strength = np.abs(standard.T @ (signs - signs.mean(axis=0)))
    return np.unique(strength.argsort(axis=0)[-_GUESSED_HUBS:])


def _sparse(hubs: Array, columns: Array, linked: Array, scale: Array) -> Structure | None:
    """Order and colour the field, if few of its coordinates are `linked` ``(f, f)``."""
    if linked.sum(axis=0).max() > _MAX_COLOURS:
        return None
    pattern = sparse.csc_array(linked).astype(float)
    dominant = pattern + _MAX_COLOURS * sparse.identity(columns.size)
    factor = factorize(sparse.csc_array(dominant), "MMD_AT_PLUS_A")
    colours = _colour(pattern)
    if factor.L.nnz > _MAX_FILL * columns.size or colours.max() >= _MAX_COLOURS:
        return None
    order = factor.perm_c.argsort()
    ordered = sparse.coo_array(pattern[order][:, order])
    return Structure(hubs, columns[order], ordered, colours[order], scale[columns[order]])


def _colour(pattern: sparse.csc_array) -> Array:
    """Give each column the first colour that no column with a row in common has."""
    clashes = pattern @ pattern
    colours = np.full(pattern.shape[0], -1)
    for column, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        colours[column] = min(set(range(others.size)) - set(colours[others].tolist()))
    return colours


def _diagonal(hubs: Array, columns: Array, first: Array, second: Array) -> Structure | None:
    """Return the basis that makes two precisions ``(f, f)`` of the field diagonal at once."""
    try:
        log_determinant = -np.log(linalg.cholesky(first).diagonal()).sum()
        basis = linalg.eigh(second, first)[1]
    except (linalg.LinAlgError, ValueError):  # Not positive definite, or not finite.
        return None
    size = columns.size
    pattern = sparse.coo_array(sparse.identity(size))
    colours = np.arange(size) % _DIAGONAL_COLOURS
    inverse = basis.T @ first
    return Structure(
        hubs, columns, pattern, colours, np.ones(size), basis, inverse, log_determinant
    )
