"""Rudolf & Sprungk (2020): single weights against the chain, on an ODE and on the Pima data.

Scaled from 1,200 chains of 100,000 draws: to 100 of 8,000 (ODE) and 32 of 6,000 (Pima).
"""

import numba
import numpy as np
import pandas as pd
from common import (
    QUIET,
    acceptance,
    chain_means,
    mean_of,
    needs_data,
    plain_means,
    repeats,
    rms,
    run,
    show,
    total_variance,
)
from scipy import optimize, special

import arviz_mcis as mcis

POSITION, OBSERVED = np.array([0.25, 0.75]), np.array([27.5, 79.7])
TABLE_1 = dict(enumerate([0.3023, 0.413, 0.6129, 0.8907, 1.7401, 3.2333, 5.0169, 9.1261], start=2))
#: log Phi on [-40, 40]. Linear interpolation is good to 1e-6, and ten times faster.
LOG_PHI = special.log_ndtr(np.arange(-40 * 400, 40 * 400 + 2) / 400)


def ode_terms(u):
    bulge = np.exp(-u[:, :1]) / 2 * (POSITION - POSITION**2)
    return OBSERVED - u[:, 1:] * POSITION - bulge, bulge


def ode_log_density(u):
    return -50 * (ode_terms(u)[0] ** 2).sum(axis=1) - (u**2).sum(axis=1) / 2


def ode_gradient(u):
    residual, bulge = ode_terms(u)
    return 100 * np.c_[-(residual * bulge).sum(axis=1), residual @ POSITION] - u


def scan(target, draws, chains, proposal, steps, rng):
    """Yield each step with its acceptance rate, and each chain's plain and weighted mean."""
    settings = {"tune": draws // 5, "chains": chains, "proposal": proposal, "random_seed": rng}
    for step in steps:
        idata = mcis.sample(draws, model=target, step_size=step, **settings, **QUIET)
        if not idata["sample_stats"]["accepted"][:, 1:].any("draw").all():
            return  # A chain never moved, and wider steps would do no better.
        weighted = mcis.reweight(idata, method="single", **QUIET)
        yield step, acceptance(idata), plain_means(idata), chain_means(weighted)


def ode(options, rng):
    axes = np.linspace(-4.3, -3.8, 400), np.linspace(95.2, 98.2, 400)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    mass = special.softmax(ode_log_density(grid))
    truth, chains = mass @ grid, repeats(options, 100)
    starts = grid[rng.choice(len(grid), chains, p=mass)]
    target = mcis.Target(ode_log_density, starts, grad=ode_gradient, vectorized=True)
    draws = 500 if options.quick else 8000
    for proposal, steps in {
        "random_walk": [0.06, 0.1, 0.15, 0.22, 0.32, 0.45, 0.65, 1.0],
        "mala": [0.015, 0.021, 0.03, 0.042],
    }.items():
        rows = {}
        tried = steps[:1] if options.quick else steps
        for step, rate, *means in scan(target, draws, chains, proposal, tried, rng):
            chain, single = (rms(np.linalg.norm(mean - truth, axis=1)) for mean in means)
            rows[step] = {"acceptance": rate, "chain": chain, "single": single}
        table = pd.DataFrame(rows).T.rename_axis("step")
        show(f"ODE, {proposal}: RMSE of the posterior mean", table)
        print(f"Best over best: {table['single'].min() / table['chain'].min():.2f} (paper: 0.5)")


@numba.njit
def sum_log_phi(margins, table):
    totals = np.zeros(len(margins))
    for row in range(len(margins)):
        for margin in margins[row]:
            position = (min(max(margin, -40.0), 40.0) + 40) * 400
            at = int(position)
            totals[row] += table[at] + (position - at) * (table[at + 1] - table[at])
    return totals


def probit(signed_design):
    """Return the posterior as a target that starts at its mode."""
    dim, columns = signed_design.shape[1], np.ascontiguousarray(signed_design.T)
    precision = 1 / np.r_[20.0, np.full(dim - 1, 5.0)]

    def log_density(beta):
        return sum_log_phi(beta @ columns, LOG_PHI) - beta**2 @ precision / 2

    mode = optimize.minimize(lambda beta: -log_density(beta[None])[0], np.zeros(dim)).x
    return mcis.Target(log_density, mode, vectorized=True)


@needs_data
def pima(options, rng):
    if options.quick:
        table = np.c_[rng.standard_normal((768, 8)), rng.random(768) < 0.35]
    else:
        table = pd.read_csv(options.data).to_numpy(dtype=float)
    # Chopin & Ridgway, whom the paper follows, scale each predictor to sd 0.5.
    predictors = (table[:, :8] - table[:, :8].mean(axis=0)) / table[:, :8].std(axis=0) / 2
    signed = np.c_[np.ones(len(table)), predictors] * (2 * table[:, 8:] - 1)
    draws, rows = 600 if options.quick else 6000, {}
    steps = [0.12] if options.quick else [0.06, 0.085, 0.12, 0.17, 0.24]
    for dim in [2] if options.quick else TABLE_1:
        target, chains = probit(signed[:, :dim]), repeats(options, 32)
        runs = scan(target, draws, chains, "random_walk", steps, rng)
        chain, single = np.min(
            [[total_variance(m) for m in means] for _, _, *means in runs], axis=0
        )
        # Four chains share the evaluations of one random walk, warm-up included.
        settings = {"model": target, "tune": draws // 20, "random_seed": rng, **QUIET}
        ours = [
            mean_of(mcis.reweight(mcis.sample(draws // 4, **settings), **QUIET))
            for _ in range(repeats(options, 16))
        ]
        default = total_variance(ours) / chain
        rows[dim] = {"paper": TABLE_1[dim], "single": single / chain, "default": default}
    show("Pima: least total variance over the best chain's, by dimension", rows)


if __name__ == "__main__":
    run(__doc__, {"ode": ode, "pima": pima}, "the Pima CSV: a header, 768 rows, the outcome last")
