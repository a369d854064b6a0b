"""Posteriors with several modes or a long ridge, under uniform priors, with known evidence.

The first four are the usual tests of nested samplers (Feroz, Hobson & Bridges 2009; Beaujean &
Caldwell 2013; Buchner 2016).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, special, stats

import arviz_mcis as mcis


@dataclass(frozen=True)
class Problem:
    """A vectorised log likelihood on a box.

    `region` maps points ``(n, d)`` to the number of their mode, and `masses` holds the share of
    each.
    """

    log_likelihood: Callable
    low: np.ndarray
    high: np.ndarray
    log_z: float
    region: Callable
    masses: np.ndarray

    def target(self):
        prior = [stats.uniform(a, b - a) for a, b in zip(self.low, self.high, strict=True)]
        return mcis.Target.from_likelihood(self.log_likelihood, prior, vectorized=True)

    def mass_error(self, idata):
        """Return the largest error of a mode's mass."""

        def indicators(draws):
            labels = self.region(draws["x"].to_numpy().reshape(-1, len(self.low)))
            labels = draws["x"][..., 0].copy(data=labels.reshape(draws["x"].shape[:2]))
            return labels.expand_dims(mode=np.arange(self.masses.size)).pipe(lambda a: a == a.mode)

        return np.abs(mcis.expectation(idata, indicators)["mean"].to_numpy() - self.masses).max()


def _box(dim, low, high):
    return np.full(dim, float(low)), np.full(dim, float(high))


def _normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def eggbox():
    """Eighteen peaks, of which eight lie on an edge and two in a corner."""

    def region(x):
        i, j = np.round(x / (2 * np.pi)).astype(int).T
        return 6 * i + j

    i, j = np.divmod(np.arange(36), 6)
    masses = ((i + j) % 2 == 0) / (1 + (i % 5 == 0)) / (1 + (j % 5 == 0))
    return Problem(
        lambda x: (2 + np.cos(x[:, 0] / 2) * np.cos(x[:, 1] / 2)) ** 5,
        *_box(2, 0, 10 * np.pi),
        235.856,
        region,
        masses / masses.sum(),
    )


def four_modes(dim=10):
    """Log-gamma and normal factors of scale 1/30. The first two have two modes each."""

    def log_gamma(x, mode):
        return 30 * (x - mode) - np.exp(30 * (x - mode)) + np.log(30)

    def log_likelihood(x):
        first = np.logaddexp(log_gamma(x[:, 0], 1 / 3), log_gamma(x[:, 0], 2 / 3))
        second = np.logaddexp(_normal(x[:, 1], 1 / 3, 1 / 30), _normal(x[:, 1], 2 / 3, 1 / 30))
        skewed, normal = np.array_split(x[:, 2:], 2, axis=1)
        rest = log_gamma(skewed, 2 / 3).sum(axis=1) + _normal(normal, 2 / 3, 1 / 30).sum(axis=1)
        return first + second - np.log(4) + rest

    return Problem(
        log_likelihood,
        *_box(dim, 0, 1),
        0.0,
        lambda x: 2 * (x[:, 0] > 0.42) + (x[:, 1] > 0.5),
        np.full(4, 0.25),
    )


def shells(dim=5):
    """Two thin spherical shells of radius 2."""
    center = 3.5 * np.eye(dim)[0]

    def log_likelihood(x):
        radii = (np.linalg.norm(x - sign * center, axis=1) for sign in (1, -1))
        return np.logaddexp(*(_normal(radius, 2, 0.1) for radius in radii))

    area = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2)
    log_z = np.log(2 * area * stats.norm(2, 0.1).moment(dim - 1) / 12**dim)
    return Problem(
        log_likelihood, *_box(dim, -6, 6), log_z, lambda x: 1 * (x[:, 0] > 0), np.full(2, 0.5)
    )


def rosenbrock(dim=10):
    """A narrow curved valley. Its evidence is a chain of one-dimensional integrals."""

    def link(x, following):
        return -100 * (following - x**2) ** 2 - (1 - x) ** 2

    grid = np.linspace(-5, 5, 1001)
    transfer, message = np.exp(link(grid[:, None], grid)), np.ones(grid.size)
    for _ in range(dim - 1):
        message = integrate.trapezoid(transfer * message, grid) / 10
    total = integrate.trapezoid(message, grid)
    negative = integrate.trapezoid(message[grid <= 0], grid[grid <= 0]) / total
    return Problem(
        lambda x: link(x[:, :-1], x[:, 1:]).sum(axis=1),
        *_box(dim, -5, 5),
        np.log(total / 10),
        lambda x: 1 * (x[:, 0] > 0),
        np.array([negative, 1 - negative]),
    )


def sinusoid(seed=0, amplitude=1.0, phase=0.05, noise=0.5, top_frequency=2.0):
    """Frequency, amplitude and phase from 40 noisy points at uneven times, over 100 time units.

    By default the peak straddles the bounds of the phase. The evidence comes from a grid over
    frequency and phase, with the amplitude integrated in closed form.
    """
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, 100, 40)
    frequency = rng.uniform(0.1, 0.9) * top_frequency
    y = amplitude * np.sin(2 * np.pi * frequency * times + phase) + rng.normal(0, noise, 40)

    def log_likelihood(x):
        wave = x[:, 1:2] * np.sin(2 * np.pi * x[:, :1] * times + x[:, 2:])
        return _normal(y, wave, noise).sum(axis=1)

    frequencies = (np.arange(20_000) + 0.5) * top_frequency / 20_000
    phases = (np.arange(200) + 0.5) * 2 * np.pi / 200
    turn = np.exp(2j * np.pi * frequencies[:, None] * times)
    fit = np.outer(turn @ y, np.exp(1j * phases)).imag / noise**2
    power = (40 - np.outer((turn**2).sum(axis=1), np.exp(2j * phases)).real) / 2 / noise**2
    inside = special.ndtr((3 * power - fit) / power**0.5) - special.ndtr(-fit / power**0.5)
    with np.errstate(divide="ignore"):
        log_mass = fit**2 / power / 2 + np.log(inside * np.sqrt(2 * np.pi / power) / 3)
    log_z = special.logsumexp(log_mass) - np.log(log_mass.size) + _normal(y, 0, noise).sum()
    early = special.softmax(log_mass)[:, :100].sum()
    return Problem(
        log_likelihood,
        np.zeros(3),
        np.array([top_frequency, 3, 2 * np.pi]),
        log_z,
        lambda x: 1 * (x[:, 2] > np.pi),
        np.array([early, 1 - early]),
    )


PROBLEMS = {
    "eggbox": eggbox,
    "sinusoid": sinusoid,
    "four modes": four_modes,
    "shells": shells,
    "rosenbrock": rosenbrock,
}
