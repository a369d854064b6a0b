"""Targets with exact answers, for tests and benchmarks.

Each has a vectorised log density whose integral is ``exp(LOG_Z)``, and an exact sampler.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

import arviz_mcis as mcis

#: Not zero, so that a lost constant shows.
LOG_Z = -3.7
_LOG_2PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class Known:
    """A normalised density on R^d with its mean and sd.

    `log_pdf` and `grad` take ``(n, d)``; ``draw(n, rng)`` gives independent draws ``(n, d)``.
    """

    name: str
    log_pdf: Callable
    draw: Callable
    mean: np.ndarray
    sd: np.ndarray
    grad: Callable | None = None
    log_z: float = LOG_Z

    @property
    def dim(self):
        return len(self.mean)

    def log_density(self, x):
        with np.errstate(all="ignore"):
            return self.log_pdf(x) + self.log_z

    def target(self, initial_point=None):
        """Return a `Target`, by default started half an sd from the mean."""
        start = self.mean + 0.5 * self.sd if initial_point is None else initial_point
        return mcis.Target(self.log_density, start, grad=self.grad, vectorized=True)

    @cached_property
    def _sorted(self):
        rng = np.random.default_rng(0)
        blocks = [self.draw(100_000, rng)[:, :2].copy() for _ in range(40)]
        return np.sort(np.concatenate(blocks), axis=0)

    def quantile(self, q):
        """Return a quantile of the first two coordinates, from a large exact sample."""
        return self._sorted[int(q * len(self._sorted))]


def _normal(x, mean=0.0, sd=1.0):
    return (-0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * _LOG_2PI).sum(axis=-1)


def normal(dim, mean=0.0, sd=1.0):
    """Independent normals."""
    mean, sd = np.full(dim, mean, dtype=float), np.full(dim, sd, dtype=float)
    return Known(
        f"normal-{dim}",
        lambda x: _normal(x, mean, sd),
        lambda n, rng: rng.normal(mean, sd, (n, dim)),
        mean,
        sd,
        lambda x: (mean - x) / sd**2,
    )


def mixed(base, correlation=0.8, decades=2.0, shift=10.0):
    """`base` under an affine map that correlates, scales and moves its coordinates."""
    lags = np.abs(np.subtract.outer(np.arange(base.dim), np.arange(base.dim)))
    scales = np.logspace(-decades / 2, decades / 2, base.dim)
    matrix = scales[:, None] * np.linalg.cholesky(correlation**lags)
    inverse, log_det = np.linalg.inv(matrix), np.log(np.diag(matrix)).sum()
    return Known(
        f"correlated-{base.name}",
        lambda x: base.log_pdf((x - shift) @ inverse.T) - log_det,
        lambda n, rng: base.draw(n, rng) @ matrix.T + shift,
        matrix @ base.mean + shift,
        np.sqrt(matrix**2 @ base.sd**2),
        base.grad and (lambda x: base.grad((x - shift) @ inverse.T) @ inverse),
    )


def log_gamma(dim, shape=2.0):
    """Logs of independent gamma variables: skewed."""
    return Known(
        f"log-gamma-{dim}",
        lambda x: (shape * x - np.exp(x) - special.gammaln(shape)).sum(axis=-1),
        lambda n, rng: np.log(rng.gamma(shape, size=(n, dim))),
        np.full(dim, special.digamma(shape)),
        np.full(dim, np.sqrt(special.polygamma(1, shape))),
        lambda x: shape - np.exp(np.minimum(x, 700)),
    )


def student(dim, df=5.0):
    """Independent Student-t variables: heavy tails."""
    constant = stats.t.logpdf(0, df)
    return Known(
        f"student-{dim}",
        lambda x: (constant - (df + 1) / 2 * np.log1p(x**2 / df)).sum(axis=-1),
        lambda n, rng: rng.standard_t(df, (n, dim)),
        np.zeros(dim),
        np.full(dim, np.sqrt(df / (df - 2))),
        lambda x: -(df + 1) * x / (df + x**2),
    )


def exponential(dim):
    """Independent exponentials: bounded, with the mode on the boundary."""
    return Known(
        f"exponential-{dim}",
        lambda x: np.where((x > 0).all(axis=-1), -x.sum(axis=-1), -np.inf),
        lambda n, rng: rng.exponential(size=(n, dim)),
        np.ones(dim),
        np.ones(dim),
    )


def box(dim):
    """Uniform on the unit cube."""
    return Known(
        f"box-{dim}",
        lambda x: np.where(((x > 0) & (x < 1)).all(axis=-1), 0.0, -np.inf),
        lambda n, rng: rng.random((n, dim)),
        np.full(dim, 0.5),
        np.full(dim, 12**-0.5),
    )


def banana(dim=2, bend=1.0):
    """Standard normals with ``bend * (x0**2 - 1)`` added to the second."""

    def shifted(x, sign):
        x = x.copy()
        x[:, 1] += sign * bend * (x[:, 0] ** 2 - 1)
        return x

    def grad(x):
        slope = -shifted(x, -1)
        slope[:, 0] -= 2 * bend * x[:, 0] * slope[:, 1]
        return slope

    sd = np.ones(dim)
    sd[1] = np.sqrt(1 + 2 * bend**2)
    return Known(
        f"banana-{dim}",
        lambda x: _normal(shifted(x, -1)),
        lambda n, rng: shifted(rng.standard_normal((n, dim)), 1),
        np.zeros(dim),
        sd,
        grad,
    )


def funnel(dim, width=1.0):
    """``x0 ~ N(0, width**2)`` is the log variance of the others. Neal's funnel has width 3."""

    def log_pdf(x):
        rest = -0.5 * (x[:, 1:] ** 2).sum(axis=1) * np.exp(-np.maximum(x[:, 0], -600))
        return _normal(x[:, :1], 0, width) + rest - (dim - 1) / 2 * (x[:, 0] + _LOG_2PI)

    def grad(x):
        slope = -x * np.exp(-np.maximum(x[:, :1], -600))
        slope[:, 0] = -x[:, 0] / width**2 - ((slope * x)[:, 1:].sum(axis=1) + dim - 1) / 2
        return slope

    def draw(n, rng):
        x = rng.standard_normal((n, dim))
        x[:, 0] *= width
        x[:, 1:] *= np.exp(x[:, :1] / 2)
        return x

    sd = np.r_[width, np.full(dim - 1, np.exp(width**2 / 4))]
    return Known(f"funnel-{dim}", log_pdf, draw, np.zeros(dim), sd, grad)


def two_modes(dim=3, means=(3.0, 7.0), sds=(0.7, 1.5), masses=(0.5, 0.5)):
    """Two isotropic normals, by default those of Schuster & Klebanov."""
    means, sds, masses = np.array(means), np.array(sds), np.array(masses)

    def log_pdf(x):
        return np.logaddexp(*(np.log(masses[i]) + _normal(x, means[i], sds[i]) for i in (0, 1)))

    def draw(n, rng):
        mode = rng.choice(2, (n, 1), p=masses)
        return rng.normal(means[mode], sds[mode], (n, dim))

    mean = masses @ means
    sd = np.sqrt(masses @ (sds**2 + means**2) - mean**2)
    return Known(f"two-modes-{dim}", log_pdf, draw, np.full(dim, mean), np.full(dim, sd))


def eight_schools():
    """Non-centred eight schools in ``(log tau, mu, eta)``; exact by quadrature over ``log tau``."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def log_prior(s):
        return np.log(2 / (5 * np.pi)) + s - np.logaddexp(0, 2 * s - np.log(25))

    grid, step = np.linspace(-16, 8, 24_001, retstep=True)
    tau = np.exp(grid)[:, None]
    total = sigma**2 + tau**2
    mu_var = 1 / (1 / 25 + (1 / total).sum(axis=1, keepdims=True))
    mu_mean = mu_var * (y / total).sum(axis=1, keepdims=True)
    log_mass = log_prior(grid) + _normal(y, mu_mean, np.sqrt(total)) + _normal(mu_mean, 0, 5.0)
    log_mass += 0.5 * np.log(2 * np.pi * mu_var[:, 0])
    log_z, mass = special.logsumexp(log_mass) + np.log(step), special.softmax(log_mass)
    pull, eta_var = tau / total, sigma**2 / total
    means = np.c_[grid, mu_mean, pull * (y - mu_mean)]
    variances = np.c_[0 * grid, mu_var, eta_var + pull**2 * mu_var]

    def log_pdf(x):
        theta = x[:, 1:2] + np.exp(np.minimum(x[:, :1], 300)) * x[:, 2:]
        prior = log_prior(x[:, 0]) + _normal(x[:, 1:2], 0, 5.0) + _normal(x[:, 2:])
        return prior + _normal(y, theta, sigma) - log_z

    def draw(n, rng):
        at = rng.choice(grid.size, n, p=mass)
        mu = rng.normal(mu_mean[at], np.sqrt(mu_var[at]))
        eta = rng.normal(pull[at] * (y - mu), np.sqrt(eta_var[at]))
        return np.c_[grid[at] + step * (rng.random(n) - 0.5), mu, eta]

    mean = mass @ means
    sd = np.sqrt(mass @ (variances + means**2) - mean**2)
    return Known("eight-schools-10", log_pdf, draw, mean, sd, log_z=log_z)


def centred(base):
    """`eight_schools` in ``(log tau, mu, theta)``, where the posterior is a funnel."""

    def log_pdf(x):
        eta = (x[:, 2:] - x[:, 1:2]) * np.exp(-np.maximum(x[:, :1], -300))
        return base.log_pdf(np.c_[x[:, :2], eta]) - 8 * x[:, 0]

    def draw(n, rng):
        x = base.draw(n, rng)
        x[:, 2:] = x[:, 1:2] + np.exp(x[:, :1]) * x[:, 2:]
        return x

    rest = draw(1_000_000, np.random.default_rng(0))[:, 2:]
    mean, sd = np.r_[base.mean[:2], rest.mean(axis=0)], np.r_[base.sd[:2], rest.std(axis=0)]
    return Known("centred-schools-10", log_pdf, draw, mean, sd, log_z=base.log_z)
