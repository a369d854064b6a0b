"""Neufeld, Bowling & Schuurmans (2015): antithetic chains for a k-mixture and a lost robot.

Figures are the variance of the evidence times the evaluations spent, over that of importance
sampling from the prior. The paper ran each case for 8 hours, since few starts ever meet the peak.
Joint symmetry lets us start the trajectories from posterior draws instead (see `second_moment`),
which takes seconds. "Direct" figures come from one short run's own error bar. They are left out if
it misses the reference by a factor of 2, as in the paper, and are too low where it is flagged.

Scaled from 6 robot poses to 3.
"""

from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
from common import QUIET, repeats, run, show
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.samplers.weighted.antithetic import Integrand, trajectories
from arviz_mcis.samplers.weighted.antithetic_pilot import Options
from arviz_mcis.samplers.weighted.initial import as_initial
from arviz_mcis.samplers.weighted.run import session
from arviz_mcis.targets.resolve import as_density

#: A 10 m square with three rooms, a pillar and a cupboard. Each wall lies at a position on one
#: axis, and runs from a start to an end on the other.
WALLS = np.array(
    [
        *[(0, 0, 0, 10), (0, 10, 0, 10), (1, 0, 0, 10), (1, 10, 0, 10)],
        *[(0, 4, 0, 2.5), (0, 4, 3.5, 6), (1, 6, 0, 1.5), (1, 6, 2.5, 7), (1, 6, 8, 10)],
        *[(0, 6.5, 2, 3), (0, 7.5, 2, 3), (1, 2, 6.5, 7.5), (1, 3, 6.5, 7.5)],
        *[(0, 3, 8.5, 10), (0, 5.5, 8.5, 10), (1, 8.5, 3, 5.5)],
    ]
)
POSES = {"A": (1.7, 3.9, 0.4), "B": (8.3, 4.4, -1.1), "C": (6.8, 7.6, 2.0)}
#: The paper's "sigma^2 = 4cm", read as 0.04 square metres.
SENSOR_SD, MAX_RANGE = 0.2, 25.0


def second_moment(log_density, log_prior, size):
    """Return the log of ``E[weight**2] / Z``, given trajectories that start in the posterior.

    A start from the prior weighs ``S / prior(start)``, where ``S`` is the mean target along its
    trajectory. Every point of a trajectory is as likely to have started it, so the second moment
    is ``Z`` times the posterior mean of ``S H``, where ``H`` is the mean of ``1 / prior``.
    """
    first = np.cumsum(size) - size
    sums = np.logaddexp.reduceat(log_density, first) + np.logaddexp.reduceat(-log_prior, first)
    return special.logsumexp(sums - 2 * np.log(size)) - np.log(len(size))


def amcs_variance(target, prior, posterior, log_z, settings, starts, rng):
    """Return the relative variance times the evaluations for each start, after a new pilot."""
    density = as_density(target)
    unset = dict.fromkeys(["step_size", "direction", "noise", "log_threshold", "log_margin"])
    options = {"kernel": "linear", "acceptance": None, "quantile": 0.96, **unset, **settings}
    peak = SimpleNamespace(
        rvs=lambda size, random_state: random_state.choice(posterior, size),
        logpdf=lambda x: prior.logpdf(x).sum(axis=1),
    )
    with session(density, 0, executor=None, **QUIET) as engine:
        wide, near = (Integrand(engine, as_initial(d, density), None) for d in (prior, peak))
        rule, before = Options.check(density, **options).rule(wide, 2000, rng), engine.used
        trajectories(wide, rule, 20 * starts, 5000, rng)
        cost = (engine.used - before) / (20 * starts)
        block = trajectories(near, rule, starts, 5000, rng)
    states, size = block.states, block.size
    return cost * np.expm1(
        second_moment(states.log_density, peak.logpdf(states.point), size) - log_z
    )


def compare(target, prior, reference, rules, direct, options, rng):
    """Return relative cost-adjusted variances. `reference` is a weighted trace."""
    log_z = mcis.evidence(reference).log_evidence
    points = mcis.resample(reference, random_seed=rng)["posterior"]["x"].to_numpy()
    points = points.reshape(-1, points.shape[-1])
    densities = target.log_density(points), prior.logpdf(points).sum(axis=1)
    baseline = np.expm1(second_moment(*densities, np.ones(len(points), int)) - log_z)
    row = {"IS variance": baseline}
    for name, rule in rules.items():
        arguments = target, prior, points, log_z, rule, 20 if options.quick else 300, rng
        runs = [amcs_variance(*arguments) for _ in range(repeats(options, 3, quick=1))]
        row[f"AMCS, {name}"] = np.mean(runs) / baseline
    for name, (sampler, settings) in direct.items():
        idata = sampler(model=target, initial=prior, **settings, random_seed=rng, **QUIET)
        result = mcis.evidence(idata)
        gap = result.log_evidence - log_z
        variance = (result.mcse * np.exp(gap)) ** 2 * result.n_evaluations / baseline
        row[f"{name}, direct"] = variance if abs(gap) < np.log(2) else np.nan
        row[f"{name}, error"] = f"{gap:+.2f}{'' if result.reliable else '!'}"
    return row


def report(title, rows):
    table = pd.DataFrame.from_dict(rows, orient="index")
    show(f"{title}: relative cost-adjusted variance, and error of log Z (! if flagged)", table)
    means = np.exp(np.log(table.select_dtypes("number").iloc[:, 1:]).mean())
    print("Geometric means:", "; ".join(f"{name} {mean:.3g}" for name, mean in means.items()))


def mixture_model(components, dim, count, rng):
    variance = np.arange(1, components + 1) / 20
    label, means = rng.integers(components, size=count), rng.standard_normal((components, dim))
    data = rng.normal(means[label], np.sqrt(variance[label])[:, None])
    constant = -np.log(components) - dim / 2 * np.log(2 * np.pi * variance)[:, None]
    constant = constant - (data**2).sum(axis=1) / (2 * variance[:, None])

    def terms(x):
        """Return the means ``(k, n, d)``, and their log likelihoods for each datum."""
        mu = x.reshape(len(x), components, dim).swapaxes(0, 1)
        scaled = mu / variance[:, None, None]
        return mu, scaled @ data.T - (scaled * mu).sum(axis=2)[..., None] / 2 + constant[:, None]

    def log_density(x):
        parts = terms(x)[1]
        top = parts.max(axis=0)
        likelihood = (top + np.log(np.exp(parts - top).sum(axis=0))).sum(axis=1)
        return likelihood - (x**2 + np.log(2 * np.pi)).sum(axis=1) / 2

    def grad(x):
        mu, parts = terms(x)
        share = special.softmax(parts, axis=0)
        slope = (share @ data - share.sum(axis=2)[..., None] * mu) / variance[:, None, None]
        return slope.swapaxes(0, 1).reshape(x.shape) - x

    return mcis.Target(log_density, means.ravel(), grad=grad, vectorized=True)


def k_mixture(options, rng):
    size = 0.02 if options.quick else options.effort
    draws, prior, rows = int(100_000 * size), stats.norm(), {}
    paper = {"kernel": "langevin", "step_size": 0.015, "noise": 3e-5**0.5 / 0.015}
    annealing = {"draws": max(int(600 * size), 100), "steps": 8 if options.quick else 150}
    rules = {"paper": {"quantile": 0.985, **paper}, "default": {}}
    direct = {"AMCS": (mcis.amcs, {"draws": draws, **rules["paper"]}), "AIS": (mcis.ais, annealing)}
    for components, dim in [(2, 1)] if options.quick else [(2, 1), (2, 2), (3, 2)]:
        for count in [15] if options.quick else [15, 35, 70]:
            target = mixture_model(components, dim, count, rng)
            settings = {**annealing, "draws": 2 * annealing["draws"], "random_seed": rng}
            reference = mcis.ais(model=target, initial=prior, **settings, **QUIET)
            rows[components, dim, count] = compare(
                target, prior, reference, rules, direct, options, rng
            )
    report("k-mixture, by components, dimension and observations", rows)


@numba.njit(error_model="numpy")
def ranges(poses, beams, walls):
    """Return the distance to the nearest wall along each beam, ``(pose, beam)``."""
    distance = np.full((len(poses), beams), MAX_RANGE)
    turn = np.exp(2j * np.pi / beams)
    for row in range(len(poses)):
        heading = np.exp(1j * poses[row, 2])
        for beam in range(beams):
            ray = (heading.real, heading.imag)
            for wall in walls:
                axis = int(wall[0])
                reach = (wall[1] - poses[row, axis]) / ray[axis]
                along = poses[row, 1 - axis] + reach * ray[1 - axis]
                hit = (reach > 0) & (along >= wall[2]) & (along <= wall[3])
                distance[row, beam] = min(distance[row, beam], reach if hit else MAX_RANGE)
            heading *= turn
    return distance


def robot_model(pose, beams, rng):
    observed = rng.normal(ranges(np.array([pose]), beams, WALLS)[0], SENSOR_SD)
    low, width = np.array([0, 0, -np.pi]), np.array([10, 10, 2 * np.pi])

    def log_density(x):
        squares = np.minimum(((ranges(x, beams, WALLS) - observed) / SENSOR_SD) ** 2, 100)
        sensor = 0.95 / np.sqrt(2 * np.pi) / SENSOR_SD * np.exp(-squares / 2) + 0.05 / MAX_RANGE
        inside = ((x > low) & (x < low + width)).all(axis=1)
        return np.where(inside, np.log(sensor.prod(axis=1) / width.prod()), -np.inf)

    return mcis.Target(log_density, pose, vectorized=True), stats.uniform(low, width)


def robot(options, rng):
    size = 0.01 if options.quick else options.effort
    move, rows = np.array([0.02, 0.02, 0.002]), {}
    paper = {"step_size": np.linalg.norm(move), "direction": move, "noise": 0.016}
    annealing = {"draws": max(int(1500 * size), 20), "steps": 8 if options.quick else 100}
    rules = {"paper": paper, "default": {}}
    direct = {"AIS": (mcis.ais, {**annealing, "step_size": 0.2})}
    for name in ["A"] if options.quick else POSES:
        for beams in [12] if options.quick else [12, 18, 24]:
            target, prior = robot_model(POSES[name], beams, rng)
            # The reference knows the true pose. No other pose on this map fits the readings.
            local = stats.multivariate_t(POSES[name], np.diag([0.1, 0.1, 0.03]) ** 2, df=3)
            settings = {"model": target, "initial": local, "random_seed": rng, **QUIET}
            reference = mcis.importance_sample(2000 if options.quick else 20_000, **settings)
            rows[name, beams] = compare(target, prior, reference, rules, direct, options, rng)
    report("Robot, by pose and beams (paper: AMCS 0.10 to 0.125, AIS about 10)", rows)


if __name__ == "__main__":
    run(__doc__, {"mixture": k_mixture, "robot": robot})
