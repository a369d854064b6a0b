"""What `target_ess` costs, and whether the error bars hold in a run that it has stopped.

    python examples/benchmarks/budget.py [--repeats 50] [--target-ess 1000] [--only two] [--quick]

Each posterior has a wide prior and no gradient, so the search and the climb cost what they would
for a black box. Prints a Markdown table.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
import known_targets as known
from timing import row, table

CASES = {
    "normal-1": lambda: known.normal(1),
    "correlated-5": lambda: known.mixed(known.normal(5)),
    "skewed-2": lambda: known.log_gamma(2),
    "skewed-5": lambda: known.mixed(known.log_gamma(5)),
    "student-3": lambda: known.student(3),
    "banana-2": known.banana,
    "funnel-5": lambda: known.funnel(5),
    "two-modes-3": known.two_modes,
}
#: The prior's standard deviation, in those of the posterior.
PRIOR_WIDTH = 10


def with_prior(target):
    """Return a model whose posterior is `target`, as a likelihood times a normal prior."""
    prior = stats.norm(target.mean + target.sd, PRIOR_WIDTH * target.sd)

    def log_likelihood(x):
        return target.log_density(x) - prior.logpdf(x).sum(axis=-1)

    return mcis.Target.from_likelihood(log_likelihood, [prior], vectorized=True)


def study(name, repeats, **arguments):
    target = CASES[name]()
    model = with_prior(target)
    costs, errors, mcses, flags = [], [], [], []
    for seed in range(repeats):
        trace = mcis.sample(model=model, cores=1, random_seed=seed, progressbar=False, **arguments)
        idata = mcis.reweight(trace, cores=1, progressbar=False)
        summary = mcis.summary(idata, round_to="none")
        evidence = mcis.evidence(idata)
        costs.append(trace["posterior"].attrs["n_evaluations"])
        errors.append([*(summary["mean"] - target.mean), evidence.log_evidence - target.log_z])
        mcses.append([*summary["mcse_mean"], evidence.mcse])
        flags.append(not evidence.reliable)
    errors, mcses = (np.array(each)[~np.array(flags)] for each in (errors, mcses))
    covered = np.abs(errors) < 1.96 * mcses
    real_ess = (target.sd**2 / np.mean(errors[:, :-1] ** 2, axis=0)).min()
    row(
        name,
        *(f"{value:,.0f}" for value in (np.median(costs), max(costs), real_ess)),
        *(f"{100 * np.mean(each):.0f}" for each in (covered[:, :-1], covered[:, -1], flags)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--target-ess", type=float, default=1000)
    parser.add_argument("--proposal", default="auto")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the targets' names")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if args.quick:
        args.repeats, args.only = 2, ["skewed-2"]
    warnings.simplefilter("ignore", mcis.MCISWarning)
    table(
        "Target",
        "Evaluations: median",
        "Evaluations: most",
        "Real ESS",
        "Covered %: means",
        "Covered %: log Z",
        "Flagged %",
    )
    for name in CASES:
        if any(part in name for part in args.only):
            study(name, args.repeats, target_ess=args.target_ess, proposal=args.proposal)


if __name__ == "__main__":
    main()
