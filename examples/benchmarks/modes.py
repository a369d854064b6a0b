"""Does the search find every mode? Default runs on posteriors with known evidence.

python examples/benchmarks/modes.py accuracy [--repeats 20] [--only eggbox]
python examples/benchmarks/modes.py peers [--repeats 20] [--peer-repeats 4]
python examples/benchmarks/modes.py narrow [--repeats 8]
python examples/benchmarks/modes.py unimodal [--repeats 5]
python examples/benchmarks/modes.py --quick
"""

import argparse
import logging
import multiprocessing
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
from multimodal_targets import PROBLEMS

#: A peer that takes longer than this for one run is left out.
PEER_SECONDS = 600


@cache
def problem(name):
    return PROBLEMS[name]()


def ours(name, seed):
    """Return the error of log Z, the evaluations, the MCSE, the verdict and the error of a mass."""
    known = problem(name)
    run = mcis.sample(model=known.target(), random_seed=seed, progressbar=False)
    idata = mcis.reweight(run, progressbar=False)
    result = mcis.evidence(idata)
    cost = run["posterior"].attrs["n_evaluations"]
    error = result.log_evidence - known.log_z
    return error, cost, result.mcse, result.reliable, known.mass_error(idata)


def dynesty(name, seed):
    from dynesty import NestedSampler

    known = problem(name)
    sampler = NestedSampler(
        lambda x: known.log_likelihood(x[None])[0],
        lambda unit: known.low + unit * (known.high - known.low),
        len(known.low),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1] - known.log_z, sampler.ncall


def nautilus(name, seed):
    from nautilus import Sampler

    known = problem(name)
    sampler = Sampler(
        lambda unit: known.low + unit * (known.high - known.low),
        known.log_likelihood,
        n_dim=len(known.low),
        vectorized=True,
        seed=seed,
    )
    sampler.run()
    return sampler.log_z - known.log_z, sampler.n_like


def accuracy(names, repeats):
    head = ["Problem", "Evaluations, most", "Reliable", "Reliable and close", "Confidently wrong"]
    table([*head, "RMSE of log Z", "MCSE / RMSE", "Error of a mass, largest"])
    for name in names:
        error, cost, mcse, reliable, mass = np.array([ours(name, s) for s in range(repeats)]).T
        kept = reliable > 0
        close = kept & (np.abs(error) < (0.1 if name == "rosenbrock" else 0.05))
        wrong = kept & (np.abs(error) > np.maximum(0.1, 5 * mcse))
        counts = [f"{cost.max():,.0f}", kept.sum(), close.sum(), wrong.sum()]
        sizes = [rms(error[kept]), rms(mcse[kept]) / rms(error[kept]), mass[kept].max(initial=0)]
        row([name, *counts, *(f"{size:.2g}" for size in sizes)])


def peers(names, repeats, peer_repeats, methods=(dynesty, nautilus)):
    """Compare the mean squared error of log Z times the mean number of evaluations."""
    table(["Problem", "Peer", "Its RMSE", "Its evaluations", "Its cost over ours"])
    for name in names:
        error, cost = np.array([ours(name, seed)[:2] for seed in range(repeats)]).T
        own = rms(error) ** 2 * cost.mean()
        for peer in methods:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                try:
                    jobs = (pool.apply_async(peer, (name, seed)) for seed in range(peer_repeats))
                    error, cost = np.array([job.get(PEER_SECONDS) for job in jobs]).T
                except multiprocessing.TimeoutError:
                    row([name, peer.__name__, "did not finish", "", ""])
                    continue
            ratio = rms(error) ** 2 * cost.mean() / own
            row([name, peer.__name__, f"{rms(error):.2g}", f"{cost.mean():,.0f}", f"{ratio:,.0f}"])


def narrow(repeats, factors=(1, 1.3, 1.6, 2, 3)):
    """Count the runs that find a narrow mode beside a wide one."""
    table(["Dimensions", *map(str, factors)])
    for dim in (4, 8, 14):
        found = [
            sum(finds_both(dim, factor, seed) for seed in range(repeats)) for factor in factors
        ]
        row([dim, *found])


def finds_both(dim, factor, seed):
    centers = np.random.default_rng(seed).uniform(-7, 7, (2, dim))
    sd = np.array([0.4, 0.4 / factor])

    def log_likelihood(x):
        squares = ((x[:, None] - centers) ** 2).sum(axis=2)
        return np.logaddexp.reduce(-squares / 2 / sd**2 - dim * np.log(sd), axis=1)

    prior = [stats.uniform(-10, 20)] * dim
    target = mcis.Target.from_likelihood(log_likelihood, prior, vectorized=True)
    draws = mcis.sample(100, model=target, random_seed=seed)["posterior"]["x"].to_numpy()
    nearest = np.linalg.norm(draws[:, :, None] - centers, axis=-1).argmin(axis=-1)
    return np.unique(nearest).size == 2


def unimodal(repeats, count=None):
    """Time `sample` with and without the search, once compiled, and count false alarms."""
    from everyday_models import SMALL
    from real_models import eight_schools

    table(["Model", "Evaluations, ratio", "Time, ratio", "Alarms"])
    for name, build in list({"eight schools": eight_schools, **SMALL}.items())[:count]:
        model, alarms = build(), 0
        cost = np.zeros((repeats + 1, 2, 2))
        for seed in range(repeats + 1):
            for search in (False, True):
                start = time.process_time()
                run = mcis.sample(model=model, search=search, random_seed=seed, progressbar=False)
                seconds = time.process_time() - start
                cost[seed, int(search)] = run["posterior"].attrs["n_evaluations"], seconds
            alarms += mcis.diagnose(mcis.reweight(run)).loc["search", "verdict"] != "ok"
        without, with_search = cost[1:].sum(axis=0)
        row([name, *(f"{ratio:.2f}" for ratio in with_search / without), alarms])


def rms(values):
    return np.sqrt(np.mean(np.square(values))) if len(values) else np.nan


def table(head):
    print(f"\n| {' | '.join(head)} |\n|{'---|' * len(head)}")


def row(cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=["accuracy", "peers", "narrow", "unimodal"])
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--peer-repeats", type=int, default=4)
    parser.add_argument("--peers", nargs="+", default=["dynesty", "nautilus"])
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mcis.MCISWarning)
    logging.getLogger("arviz_mcis").setLevel(logging.ERROR)
    if args.quick:
        accuracy(["eggbox"], 2)
        return
    if args.table in (None, "accuracy"):
        accuracy(args.only, args.repeats or 20)
    if args.table in (None, "peers"):
        methods = [peer for peer in (dynesty, nautilus) if peer.__name__ in args.peers]
        peers(args.only, args.repeats or 20, args.peer_repeats, methods)
    if args.table in (None, "narrow"):
        narrow(args.repeats or 8)
    if args.table in (None, "unimodal"):
        unimodal(args.repeats or 5)


if __name__ == "__main__":
    main()
