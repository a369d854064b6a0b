"""A normal likelihood under a uniform prior on (-10, 10) squared, and runs on it."""

import functools

import anesthetic
import dynesty
import numpy as np
import pandas as pd

# Importing anesthetic changes how every DataFrame prints. Other tests must not see that.
pd.io.formats.format.DataFrameFormatter = anesthetic._format.DataFrameFormatter
pd.reset_option("display.max_colwidth")

NAMES = ["a", "b"]
MEAN = np.array([1.0, -2.0])
SD = np.array([1.0, 0.7])
LOG_EVIDENCE = -np.log(400)


def log_likelihood(x):
    return -(((x - MEAN) / SD) ** 2).sum(-1) / 2 - np.log(2 * np.pi * SD.prod())


def from_cube(cube):
    return 20 * cube - 10


@functools.cache
def run_dynesty(**options):
    rng = np.random.default_rng(1)
    sampler = dynesty.NestedSampler(log_likelihood, from_cube, 2, 200, bootstrap=0, rstate=rng)
    sampler.run_nested(print_progress=False, **options)
    return sampler


def perfect_points(seed, live=200):
    """Return exact nested sampling under a uniform prior on an ellipse of the square's area."""
    rng = np.random.default_rng(seed)
    log_volume = -np.cumsum(rng.exponential(1 / live, 12 * live))
    log_volume = np.r_[log_volume, log_volume[-1] + np.log(np.sort(rng.random(live))[::-1])]
    radius = np.sqrt(400 * np.exp(log_volume) / (np.pi * SD.prod()))
    angle = rng.uniform(0, 2 * np.pi, radius.size)
    return MEAN + SD * radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]


def perfect_run(seed, live=200):
    points = perfect_points(seed, live)
    options = {"columns": NAMES, "labels": ["$a$", "$b$"]}
    return anesthetic.NestedSamples(points, logL=log_likelihood(points), logL_birth=live, **options)


def counted_chains(seed=1, lengths=(1500, 2500, 4000)):
    """Return for each random-walk chain its distinct states, and how long it stayed at each."""
    rng = np.random.default_rng(seed)
    state = MEAN + SD * rng.normal(size=(len(lengths), 2))
    states = []
    for _ in range(max(lengths)):
        proposal = state + 1.7 * SD * rng.normal(size=state.shape)
        moves = np.log(rng.random(len(state))) < log_likelihood(proposal) - log_likelihood(state)
        state = np.where(moves[:, None], proposal, state)
        states.append(state)
    chains = []
    for path, length in zip(np.swapaxes(states, 0, 1), lengths, strict=True):
        new = np.flatnonzero(np.r_[True, np.diff(path[:length, 0]) != 0])
        chains.append((path[new], np.diff(np.r_[new, length])))
    return chains
