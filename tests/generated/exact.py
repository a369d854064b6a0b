"""The evidence, means and quantiles of a small model, by quadrature over SciPy's densities.

Nothing here uses arviz_mcis. Each prior's quantile function maps a standard normal `u` to its
variable, which leaves a smooth integrand with normal tails and no bounds. On such a function the
trapezoidal rule converges exponentially. Its nodes follow the posterior's mean and covariance, and
spread out by a sinh to the far ends of the prior. In a funnel or on a curved ridge each line of
nodes follows its own conditional mean and variance. Two grids of different steps give the error.
"""

from functools import cached_property

import numpy as np
from scipy import interpolate, optimize, special

from generated.description import SCIPY
from generated.programs import log_likelihood_at

#: The prior has a mass of 1e-15 beyond this many standard deviations of `u`.
REACH = 8.0
#: Steps of the grid in each dimension, tried until two in a row agree on log Z to `GOOD`.
STEPS = {1: (0.03, 0.02, 0.01), 2: (0.07, 0.05, 0.03), 3: (0.17, 0.12)}
GOOD = 5e-5
#: Failing that, the lines of two more grids are moved `BENDS` times. They span `BENT_REACH` either
#: way in `z`, and the outermost has `OUTER_NODES` times as many nodes, for sharp marginal peaks.
BENT_STEPS = {1: (0.01, 0.005), 2: (0.1, 0.05), 3: (0.3, 0.22)}
BENDS, BENT_REACH, OUTER_NODES = 4, 5.0, 5
#: If these differ by more than this, the model has no reference.
WORST = 1e-3
CHUNK = 20_000


class Unsolved(Exception):
    """The quadrature did not converge."""


def from_normal(law, u):
    """Return the quantile of `law` at a standard normal's `u`, exact in both tails."""
    tail = special.ndtr(-np.abs(u))
    return np.where(u < 0, law.ppf(tail), law.isf(tail))


def to_normal(law, value):
    below, above = law.cdf(value), law.sf(value)
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


class Element:
    """A free scalar given those before it, and its map to and from a standard normal."""

    def __init__(self, model, position, earlier):
        self.prior, self.index = model.elements[position]
        known = SCIPY | model.constants | by_symbol(model, earlier)
        self.law = eval(self.prior.code("scipy"), known)
        if self.prior.ordered:
            # The lesser of two draws has the square of their survival function.
            self.power = 1 if self.index else 2
            self.room = self.law.sf(earlier[-1]) if self.index else 1

    def value(self, u):
        if self.prior.ordered:
            return self.law.isf(self.room * special.ndtr(-u) ** (1 / self.power))
        return from_normal(self.law, u)

    def normal(self, value):
        if self.prior.ordered:
            return -special.ndtri(np.minimum(self.law.sf(value) / self.room, 1) ** self.power)
        return to_normal(self.law, value)


def by_symbol(model, values):
    """Name the first free scalars, whose `values` are given."""
    named = {}
    for (prior, _), value in zip(model.elements, values, strict=False):
        named[prior.symbol] = [*named.get(prior.symbol, []), value] if prior.is_vector else value
    return named


class Grid:
    """The posterior at the nodes ``u[j] = centers[j] + scales[j] * sinh(z[j])``.

    `z[j]` runs along ``axes[j]``. Its centre and scale may vary along the earlier axes, so a scalar
    depends on its own axis and on those alone.
    """

    def __init__(self, model, centers, scales, axes):
        self.model, self.centers, self.scales, self.axes = model, centers, scales, axes
        self.u, self.widths, self.values = [], [], []
        log_mass = np.zeros([len(axis) for axis in axes])
        for j, z in enumerate(np.meshgrid(*axes, indexing="ij", sparse=True)):
            u = centers[j] + scales[j] * np.sinh(z)
            width = scales[j] * np.cosh(z) * (axes[j][1] - axes[j][0])
            self.u.append(u)
            self.widths.append(width)
            self.values.append(Element(model, j, self.values).value(u.clip(-REACH, REACH)))
            log_mass += np.log(width * (np.abs(u) < REACH)) - (u**2 + np.log(2 * np.pi)) / 2
        log_mass[~np.isfinite(sum(self.values) + log_mass)] = -np.inf
        inside = np.flatnonzero(np.isfinite(log_mass))
        flat = [np.broadcast_to(values, log_mass.shape).ravel() for values in self.values]
        for nodes in np.array_split(inside, 1 + inside.size // CHUNK):
            values = by_symbol(model, [each[nodes] for each in flat])
            log_mass.flat[nodes] += log_likelihood_at(model, values)
        self.log_mass = np.where(np.isfinite(log_mass), log_mass, -np.inf)
        self.log_z = float(special.logsumexp(self.log_mass))
        self.mass = np.exp(self.log_mass - self.log_z)

    @classmethod
    def of_normal(cls, model, center, shape, axes):
        """Return the grid that suits a normal with this mean and Cholesky factor."""
        z = np.meshgrid(*axes, indexing="ij", sparse=True)
        centers = [
            center[j] + sum(shape[j, k] * np.sinh(z[k]) for k in range(j)) for j in range(len(z))
        ]
        return cls(model, centers, np.diag(shape), axes)

    def bent(self):
        """Return the grid in which each line of nodes has moved to where its mass is."""
        centers, scales = list(self.centers), list(self.scales)
        for j in range(len(self.axes)):
            later = tuple(range(j + 1, len(self.axes)))
            share = special.softmax(special.logsumexp(self.log_mass, later, keepdims=True), j)
            mean = (share * self.u[j]).sum(j, keepdims=True)
            # A peak that falls on one node may be anywhere between its neighbours.
            squares = (self.u[j] - mean) ** 2 + self.widths[j] ** 2 / 4
            sd = np.sqrt((share * squares).sum(j, keepdims=True))
            centers[j] = np.where(np.isfinite(mean), mean, centers[j])
            scales[j] = np.where(np.isfinite(mean), sd, scales[j])
        return Grid(self.model, centers, scales, self.axes)

    @property
    def mass_on_faces(self):
        return 1 - self.mass[(np.s_[1:-1],) * self.mass.ndim].sum()

    def marginal(self, j):
        """Return the values of scalar `j` at the nodes of its axes, and their masses."""
        mass = self.mass.sum(tuple(range(j + 1, self.mass.ndim)), keepdims=True)
        return np.where(mass > 0, self.values[j], 0), mass

    def mean(self, j):
        values, mass = self.marginal(j)
        return float((values * mass).sum())

    def rough_quantile(self, j, probability):
        values, mass = (each.ravel() for each in self.marginal(j))
        return np.quantile(values, probability, weights=mass, method="inverted_cdf")

    def has_variance(self, j):
        """Whether the variance is finite, and not all but out of any sampler's sight."""
        values, mass = self.marginal(j)
        low, high = self.rough_quantile(j, [1e-6, 1 - 1e-6])
        squares = mass * (values - self.mean(j)) ** 2
        return bool(squares[(values < low) | (values > high)].sum() < 0.05 * squares.sum())

    def cdf(self, j):
        """Return the distribution function of scalar `j`. It gives a probability and its error.

        That is a sum of integrals along the scalar's own axis. Where they change from one line to
        the next by leaps, the sum has an error of the order of the step. Every third line shows it.
        """
        axis, mass = self.axes[j], self.marginal(j)[1]
        lines = mass.reshape(-1, len(axis)) / (axis[1] - axis[0])
        pieces = interpolate.CubicSpline(axis, lines, axis=1).antiderivative().c
        element = Element(self.model, j, self.values[:j])

        def probability(value):
            z = np.arcsinh((element.normal(value) - self.centers[j]) / self.scales[j])
            z = np.nan_to_num(np.ravel(z)).clip(axis[0], axis[-1])
            piece = np.searchsorted(axis[1:-1], z)
            below = np.polyval(pieces[:, piece, np.arange(len(lines))], z - axis[piece])
            outer = (np.moveaxis(below.reshape(mass.shape[:j]), k, 0) for k in range(j))
            error = sum(np.ptp([each[first::3].sum() for first in range(3)]) for each in outer)
            return below.sum(), error / 2

        return probability

    def quantile(self, j, probability):
        cdf = self.cdf(j)
        low, high = self.rough_quantile(j, [probability / 20, 1 - (1 - probability) / 20])

        def inverse(level):
            # A quantile next to a bound can be any number of times smaller than the bracket.
            return optimize.brentq(lambda x: cdf(x)[0] - level, low, high, xtol=1e-300, rtol=1e-9)

        value = inverse(probability)
        return value, abs(inverse(probability + cdf(value)[1]) - value)

    def log_odds(self, j, low, high):
        (first, one_error), (second, other_error) = map(self.cdf(j), (low, high))
        inside = second - first
        return -special.logit(inside), (one_error + other_error) / (inside * (1 - inside))


def locate(model):
    """Return the posterior's mean and Cholesky factor in `u`, closing in from the prior's."""
    dim = len(model.elements)
    center, shape = np.zeros(dim), np.eye(dim)
    axes = [np.linspace(-2.4, 2.4, (81, 25, 13)[dim - 1])] * dim
    settled = 0
    for _ in range(40):
        grid = Grid.of_normal(model, center, shape, axes)
        if not np.isfinite(grid.log_z):
            break
        u = np.stack([np.broadcast_to(each, grid.mass.shape).ravel() for each in grid.u])
        # Shrinking by at most four times a round keeps a peak between two nodes in view.
        covariance = np.cov(u, aweights=grid.mass.ravel(), ddof=0) + shape @ shape.T / 16
        mean, factor = u @ grid.mass.ravel(), np.linalg.cholesky(covariance)
        settled += np.abs(np.log(np.diag(factor) / np.diag(shape))).max() < 0.15
        center, shape = mean, factor
        if settled == 2:
            break
    return center, shape


def occupied(model, center, shape):
    """Return the range of each axis outside which the posterior has no mass."""
    ends = np.arcsinh(2 * REACH / np.diag(shape))
    axes = [np.arange(-end, end + 0.5, 0.5) for end in ends]
    log_mass = Grid.of_normal(model, center, shape, axes).log_mass
    nodes = np.nonzero(log_mass > log_mass.max() - 30)
    return [
        (axis[at.min()] - 0.5, axis[at.max()] + 0.5) for axis, at in zip(axes, nodes, strict=True)
    ]


class Exact:
    """A model's answers. Each is a pair: the value, and a bound on its error."""

    @np.errstate(all="ignore")
    def __init__(self, model):
        center, shape = locate(model)
        ranges = occupied(model, center, shape)
        self.grids = []
        for step in STEPS[len(ranges)]:
            axes = [np.arange(low, high + step, step) for low, high in ranges]
            self.grids = [Grid.of_normal(model, center, shape, axes), *self.grids[:1]]
            if len(self.grids) == 2 and self.log_z[1] < GOOD:
                return
        for step in BENT_STEPS[len(ranges)]:
            steps = [step / OUTER_NODES, *[step] * (len(ranges) - 1)]
            axes = [np.arange(-BENT_REACH, BENT_REACH, each) for each in steps]
            grid = Grid.of_normal(model, center, shape, axes)
            for _ in range(BENDS):
                grid = grid.bent()
            self.grids = [grid, self.grids[0]]
        if not self.log_z[1] + grid.mass_on_faces < WORST:
            raise Unsolved

    @np.errstate(all="ignore")
    def _both(self, compute):
        try:
            (fine, error), (coarse, _) = map(compute, self.grids)
        except ValueError as error:  # The distribution function misses the root's bracket.
            raise Unsolved from error
        return fine, max(error, abs(fine - coarse))

    @property
    def log_z(self):
        return self._both(lambda grid: (grid.log_z, 0))

    def mean(self, j):
        return self._both(lambda grid: (grid.mean(j), 0))

    def quantile(self, j, probability):
        return self._both(lambda grid: grid.quantile(j, probability))

    def log_odds(self, j, low, high):
        """Return the log odds that scalar `j` lies outside an interval."""
        return self._both(lambda grid: grid.log_odds(j, low, high))

    def has_variance(self, j):
        return self.grids[0].has_variance(j)

    @cached_property
    def widths(self):
        """Half the length of each scalar's central 68% interval."""
        ends = (self.grids[0].rough_quantile(j, [0.16, 0.84]) for j in range(len(self.grids[0].u)))
        return [(high - low) / 2 for low, high in ends]
