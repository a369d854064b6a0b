"""The evidence of a plain trace, on targets whose evidence is known.

python examples/benchmarks/evidence.py peers [--repeats 40] [--peer-repeats 8]
python examples/benchmarks/evidence.py calibration [--repeats 100]
python examples/benchmarks/evidence.py modes [--repeats 40]
python examples/benchmarks/evidence.py --quick
"""

import argparse
import contextlib
import io
import logging
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
import known_targets as known

DRAWS = 4000
TARGETS = [
    known.normal(2),
    known.normal(10),
    known.mixed(known.normal(100)),
    known.banana(2),
    known.two_modes(3),
    known.log_gamma(10),
    known.funnel(10, width=3),
    known.student(10),
    known.eight_schools(),
    known.mixed(known.log_gamma(30)),
    known.log_gamma(100),
]


def as_trace(draws):
    """Return draws ``(chain, draw, d)`` as a trace."""
    coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    posterior = xr.Dataset({"x": (("chain", "draw", "x_dim_0"), draws)}, coords)
    return xr.DataTree.from_dict({"posterior": posterior})


def lais(target, points, rng, **options):
    """Return the reweighted trace. Doubts are read from the result, so they need not be shown."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        options = {"method": "lais", "cores": 1, "progressbar": False, **options}
        return mcis.reweight(as_trace(points), model=target.target(), random_seed=rng, **options)


# Sources of draws ------------------------------------------------------------------------------


def independent(target, rng, chains=4, draws=DRAWS // 4):
    return target.draw(chains * draws, rng).reshape(chains, draws, -1)


def random_walk(target, rng, chains=4, draws=5000):
    """Run well-tuned Metropolis chains that start in the posterior."""
    steps = rng.normal(size=(draws, chains, target.dim)) * target.sd * 2.38 / target.dim**0.5
    thresholds, x = -rng.exponential(size=(draws, chains)), target.draw(chains, rng)
    current, path = target.log_density(x), np.empty((chains, draws, target.dim))
    for index, (step, threshold) in enumerate(zip(steps, thresholds, strict=True)):
        proposed = target.log_density(x + step)
        accept = threshold < proposed - current
        x, current = x + step * accept[:, None], np.where(accept, proposed, current)
        path[:, index] = x
    return path


def ensemble(target, rng, walkers=32, draws=1000):
    """Run emcee's stretch move."""
    import emcee

    sampler = emcee.EnsembleSampler(walkers, target.dim, target.log_density, vectorize=True)
    random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    sampler.run_mcmc(emcee.State(target.draw(walkers, rng), random_state=random_state), draws)
    return sampler.get_chain().transpose(1, 0, 2)


def too_narrow(target, rng):
    """Draw from a mean-field normal with 70% of each sd, as ADVI might give."""
    return target.mean + 0.7 * target.sd * rng.normal(size=(1, 1000, target.dim))


# Estimators of log Z from `DRAWS` draws and `DRAWS` new evaluations ----------------------------


def ours(target, rng):
    return mcis.evidence(lais(target, independent(target, rng), rng, draws=DRAWS)).log_evidence


def gaussian_bridge(target, rng):
    """Fit a normal to each half and bridge with the other, by Meng and Wong's iteration."""
    halves, estimates = target.draw(DRAWS, rng).reshape(2, DRAWS // 2, -1), []
    for fitted, held_out in (halves, halves[::-1]):
        scale = stats.Covariance.from_cholesky(np.linalg.cholesky(np.cov(fitted.T)))
        normal = stats.multivariate_normal(fitted.mean(axis=0), scale)
        old, new = (
            target.log_density(x) - normal.logpdf(x)
            for x in (held_out, normal.rvs(DRAWS // 2, rng))
        )
        level = np.median(old)
        for _ in range(30):
            level += np.log(special.expit(new - level).sum() / special.expit(level - old).sum())
        estimates.append(level)
    return np.mean(estimates)


def morphz(target, rng):
    import morphZ

    draws = target.draw(DRAWS, rng)
    quiet = contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO())
    with tempfile.TemporaryDirectory() as folder, quiet[0], quiet[1]:
        result = morphZ.evidence(
            draws,
            lambda x: target.log_density(x[None])[0],
            target.log_density(draws),
            n_resamples=DRAWS,
            output_path=folder,
            show_progress=False,
        )
    return result[0][0]


def smc(target, rng):
    """Run `pm.sample_smc` with 4 x 1000 particles, from a normal with three times each sd."""
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.compile.ops import wrap_py

    logging.getLogger("pymc").setLevel(logging.ERROR)

    def rest(z):
        value = target.log_density(target.mean + 3 * target.sd * z[None])[0]
        return np.asarray(
            value + np.log(3 * target.sd).sum() + (z @ z + z.size * np.log(2 * np.pi)) / 2
        )

    density = wrap_py([pt.dvector], [pt.dscalar])(rest)
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pm.Potential("rest", density(pm.Normal("z", shape=target.dim)))
        trace = pm.sample_smc(
            DRAWS // 4,
            chains=4,
            cores=1,
            random_seed=rng,
            progressbar=False,
            compute_convergence_checks=False,
        )
    rows = trace["sample_stats"]["log_marginal_likelihood"].to_numpy().reshape(4, -1)
    last = [pd.Series(np.hstack(row), dtype=float).dropna().iloc[-1] for row in rows]
    return special.logsumexp(last) - np.log(4)


# Tables ----------------------------------------------------------------------------------------


def peers(targets, repeats, peer_repeats):
    """Compare errors and CPU seconds at equal draws and evaluations. Cheap methods repeat more."""
    methods = {"lais": (ours, repeats), "Gaussian": (gaussian_bridge, 10 * repeats)}
    if peer_repeats:
        methods |= {"MorphZ": (morphz, peer_repeats), "SMC": (smc, peer_repeats)}
    rows = {}
    for target in targets:
        row = rows[target.name] = {}
        for name, (method, count) in methods.items():
            if name in ("MorphZ", "SMC") and target.dim > 10:
                continue  # Minutes for each run.
            start = time.process_time()
            runs = [method(target, seeded(target.name, run)) for run in range(count)]
            row[name] = rms(np.array(runs) - target.log_z)
            row[f"{name} s"] = (time.process_time() - start) / count
        row["Gaussian / lais"] = row["Gaussian"] / row["lais"]
        print(
            target.name, {key: float(f"{value:.3g}") for key, value in row.items()}, file=sys.stderr
        )
    table = pd.DataFrame(rows).T
    gain = table["Gaussian / lais"]
    show(table)
    curved = gain[~gain.index.str.contains("normal")]
    print(f"Geometric mean over non-Gaussian targets: {stats.gmean(curved):.1f}")
    print(f"Least: {gain.min():.2f}")


CASES = [
    ("4 x 1000 independent", independent, known.normal(10)),
    ("4 x 1000 independent", independent, known.banana(2)),
    ("4 x 1000 independent", independent, known.log_gamma(10)),
    ("4 x 1000 independent", independent, known.exponential(5)),
    ("1 x 300 independent", partial(independent, chains=1, draws=300), known.student(5)),
    ("4 x 5000 random walk", random_walk, known.log_gamma(5)),
    ("4 x 5000 random walk", random_walk, known.eight_schools()),
    ("4 x 5000 random walk", random_walk, known.funnel(5)),
    ("1 x 2000 random walk", partial(random_walk, chains=1, draws=2000), known.banana(2)),
    ("32 x 1000 emcee", ensemble, known.log_gamma(3)),
    ("1 x 1000 too narrow", too_narrow, known.log_gamma(5)),
]


def calibration(cases, repeats):
    """Compare the error bars of results that are not flagged with their real errors."""
    rows = {}
    for source, draw, target in cases:
        runs = []
        for run in range(repeats):
            rng = seeded(source + target.name, run)
            idata = lais(target, draw(target, rng), rng)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mcis.MCISWarning)
                result, mean = mcis.evidence(idata), mcis.expectation(idata, lambda d: d["x"])
            means = (mean["mean"].to_numpy() - target.mean) / mean["mcse"].to_numpy()
            error = result.log_evidence - target.log_z
            runs.append((error, result.mcse, result.reliable, np.mean(np.abs(means) < 1.96)))
        error, mcse, reliable, means = np.array(runs).T
        error, mcse, means = (values[reliable > 0] for values in (error, mcse, means))
        rows[target.name, source] = row = {
            "flagged": 1 - reliable.mean(),
            "RMSE": rms(error),
            "MCSE / RMSE": rms(mcse) / rms(error),
            "coverage": np.mean(np.abs(error) < 1.96 * mcse),
            "confidently wrong": np.sum(np.abs(error) > np.maximum(0.1, 5 * mcse)),
            "coverage of means": means.mean(),
        }
        print(
            target.name, {key: float(f"{value:.3g}") for key, value in row.items()}, file=sys.stderr
        )
    show(pd.DataFrame(rows).T)


def modes(repeats):
    """Start two random walks in each of two modes, of mass 0.2 and 0.8, that no chain can leave."""
    target, errors = known.two_modes(3, (-8, 8), (1, 0.5), (0.2, 0.8)), []
    parts = known.normal(3, -8, 1), known.normal(3, 8, 0.5)
    for run in range(repeats):
        rng = np.random.default_rng(run)
        draws = np.concatenate([random_walk(part, rng, 2, 1000) for part in parts])
        idata = lais(target, draws, rng, method="auto")
        mass = mcis.expectation(idata, lambda d: d["x"].isel(x_dim_0=0) > 0)["mean"].item()
        errors.append((mass - 0.8, mcis.evidence(idata).log_evidence - target.log_z))
    show(pd.DataFrame(np.abs(errors), columns=["mass", "log Z"]).agg([rms, "max"]))


def seeded(name, run):
    return np.random.default_rng([run, *name.encode()])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def show(table):
    print(table.to_string(float_format="{:.3g}".format), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=["peers", "calibration", "modes"])
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--peer-repeats", type=int, default=8, help="of MorphZ and SMC; 0 for none")
    parser.add_argument("--rows", type=int, nargs="+", help="only these rows, counted from 0")
    parser.add_argument("--quick", action="store_true", help="a few seconds of each table")
    args = parser.parse_args()
    if args.quick:
        peers(TARGETS[1:4:2], 2, 0)
        calibration(CASES[:1], 3)
        modes(1)
        return
    if args.table in (None, "peers"):
        peers(pick(TARGETS, args.rows), args.repeats or 40, args.peer_repeats)
    if args.table in (None, "calibration"):
        calibration(pick(CASES, args.rows), args.repeats or 100)
    if args.table in (None, "modes"):
        modes(args.repeats or 40)


def pick(items, rows):
    return items if rows is None else [items[row] for row in rows]


if __name__ == "__main__":
    main()
