"""PyMC models with a long latent vector, on simulated data, and their evidence by other means.

Each function takes the length of that vector. The evidence integrates the vector out by a filter,
by quadrature or in closed form, and then the two hyperparameters on a grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats


class Long(NamedTuple):
    """A model, the names of its two log scale parameters, and their log likelihood.

    `log_likelihood` takes two arrays of the parameters' values, which have half-normal priors.
    """

    model: pm.Model
    names: tuple[str, str]
    log_likelihood: Callable

    def log_evidence(self, posterior, nodes=25, reach=7):
        """Integrate on a grid of so many `nodes` a side, out to `reach` sds of the `posterior`."""
        logs = [np.log(posterior[name].to_numpy()) for name in self.names]
        axes = [log.mean() + log.std() * np.linspace(-reach, reach, nodes) for log in logs]
        grid = np.exp(np.reshape(np.meshgrid(*axes), (2, -1)))
        log_prior = (stats.halfnorm.logpdf(grid) + np.log(grid)).sum(axis=0)
        cell = np.prod([axis[1] - axis[0] for axis in axes])
        return special.logsumexp(self.log_likelihood(*grid) + log_prior) + np.log(cell)


def kalman(y, step, noise):
    """Return the log likelihood of a random walk from zero that is observed with `noise`."""
    mean = variance = total = 0.0
    for value in y:
        variance = variance + step**2
        spread = variance + noise**2
        total = total - ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean = mean + variance / spread * (value - mean)
        variance = variance * noise**2 / spread
    return total


def grid_filter(log_observation, states, steps, persistence=1.0):
    """Return the log likelihood of an autoregression from zero, by a filter on a grid of `states`.

    `log_observation` ``(time, state, case)`` is an iterable, and `steps` ``(case,)`` are the sds of
    the innovations, which take few distinct values.
    """
    width = states[1] - states[0]
    distinct, which = np.unique(steps, return_inverse=True)
    gaps = states[:, None] - persistence * states
    moves = width * stats.norm.pdf(gaps, 0, distinct[:, None, None])
    moves[moves < np.finfo(float).eps] = 0
    belief = width * stats.norm.pdf(states[:, None], 0, steps)
    total = 0.0
    for log_chance in log_observation:
        belief = belief * np.exp(log_chance.clip(min=-200))
        total = total + np.log(belief.sum(axis=0))
        belief /= belief.sum(axis=0)
        for index, move in enumerate(moves):
            belief[:, which == index] = move @ belief[:, which == index]
    return total


def _autoregression(name, size, step, persistence=1.0):
    start = pm.Normal.dist(0, step)
    if persistence == 1:
        return pm.GaussianRandomWalk(name, sigma=step, init_dist=start, shape=size)
    return pm.AR(name, rho=[persistence], sigma=step, init_dist=start, shape=size)


def local_level(size, centred=True, step=0.3):
    """A random walk, observed with normal noise."""
    rng = np.random.default_rng(size)
    y = rng.normal(0, step, size).cumsum() + rng.normal(0, 0.5, size)
    with pm.Model() as model:
        scale = pm.HalfNormal("step")
        noise = pm.HalfNormal("noise")
        if centred:
            level = _autoregression("level", size, scale)
        else:
            level = scale * pm.Normal("innovation", shape=size).cumsum()
        pm.Normal("y", level, noise, observed=y)
    return Long(model, ("step", "noise"), lambda step, noise: kalman(y, step, noise))


def non_centred_level(size):
    """`local_level` in its innovations, whose posterior precision is dense."""
    return local_level(size, centred=False)


def _simulated_autoregression(rng, size, step, persistence):
    path = rng.normal(0, step, size)
    for time in range(1, size):
        path[time] += persistence * path[time - 1]
    return path


def volatility(size, persistence=0.95):
    """Stochastic volatility: returns whose log variance is an autoregression."""
    rng = np.random.default_rng(size)
    y = rng.normal(0, np.exp(_simulated_autoregression(rng, size, 0.35, persistence) / 2))
    with pm.Model() as model:
        path = _autoregression("path", size, pm.HalfNormal("step"), persistence)
        pm.Normal("y", 0, pm.HalfNormal("scale") * pm.math.exp(path / 2), observed=y)

    def log_likelihood(step, scale):
        states = np.linspace(-7, 7, 141)
        log_sd = np.log(scale) + states[:, None] / 2
        precision = np.exp(-2 * log_sd)
        terms = (-log_sd - (value**2 * precision + np.log(2 * np.pi)) / 2 for value in y)
        return grid_filter(terms, states, step, persistence)

    return Long(model, ("step", "scale"), log_likelihood)


def counts(size):
    """Poisson counts whose log rate is a random walk."""
    rng = np.random.default_rng(size)
    y = rng.poisson(3 * np.exp(_simulated_autoregression(rng, size, 0.2, 0.97)))
    with pm.Model() as model:
        path = _autoregression("path", size, pm.HalfNormal("step"))
        pm.Poisson("y", 3 * pm.HalfNormal("rate") * pm.math.exp(path), observed=y)

    def log_likelihood(step, rate):
        states = np.linspace(-6, 6, 161)
        mean = 3 * rate * np.exp(states[:, None])
        log_mean = np.log(mean)
        terms = (value * log_mean - mean - special.gammaln(value + 1) for value in y)
        return grid_filter(terms, states, step)

    return Long(model, ("step", "rate"), log_likelihood)


def random_effects(size, trials=8, spread=1.0):
    """Binomial counts with one effect for each group."""
    rng = np.random.default_rng(size)
    y = rng.binomial(trials, special.expit(rng.normal(-1, spread, size)))
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=size)
        pm.Binomial("y", trials, logit_p=pm.math.log(pm.HalfNormal("odds")) + effect, observed=y)

    def log_likelihood(spread, odds):
        nodes, weights = special.roots_hermitenorm(80)
        chance = special.expit(np.log(odds) + spread * nodes[:, None])
        each = stats.binom.pmf(np.arange(trials + 1)[:, None, None], trials, chance)
        return np.bincount(y, minlength=trials + 1) @ np.log(weights / weights.sum() @ each)

    return Long(model, ("spread", "odds"), log_likelihood)


def lattice(size, shrinkage=0.1):
    """A Gaussian Markov random field on a square lattice, observed twice with noise."""
    side = round(np.sqrt(size))
    rng = np.random.default_rng(size)
    differences = np.diff(np.eye(side), axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    precision = shrinkage + values[:, None] + values
    truth = vectors @ (rng.normal(size=(side, side)) / np.sqrt(precision)) @ vectors.T
    y = truth + rng.normal(0, 0.7, (2, side, side))
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        field = pm.Normal("field", 0, scale / np.sqrt(shrinkage), shape=(side, side))
        rough = ((field[1:] - field[:-1]) ** 2).sum() + ((field[:, 1:] - field[:, :-1]) ** 2).sum()
        pm.Potential("smooth", (np.log(precision / shrinkage).sum() - rough / scale**2) / 2)
        pm.Normal("y", field, pm.HalfNormal("noise"), observed=y)

    def log_likelihood(scale, noise):
        sums = (vectors.T @ y.sum(axis=0) @ vectors).reshape(-1, 1)
        sd = np.sqrt(2 * scale**2 / precision.reshape(-1, 1) + noise**2)
        gaps = (y[0] - y[1]).reshape(-1, 1)
        terms = stats.norm.logpdf(sums / np.sqrt(2), 0, sd)
        return (terms + stats.norm.logpdf(gaps / np.sqrt(2), 0, noise)).sum(axis=0)

    return Long(model, ("scale", "noise"), log_likelihood)


MODELS = {
    "Local level": local_level,
    "Local level, non-centred": non_centred_level,
    "Stochastic volatility": volatility,
    "Counts on a random walk": counts,
    "Random effects": random_effects,
    "Lattice": lattice,
}
