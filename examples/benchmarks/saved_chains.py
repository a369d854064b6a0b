"""The evidence of saved chains with no model, beside the harmonic package.

python examples/benchmarks/saved_chains.py [--repeats 20]
python examples/benchmarks/saved_chains.py --harmonic PYTHON --repeats 1
python examples/benchmarks/saved_chains.py --quick

harmonic pins its dependencies, so it runs under an interpreter of its own.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from evidence import as_trace, independent, known, random_walk, rms, seeded

import arviz_mcis as mcis

#: Those of the evidence benchmark up to 20 dimensions, its families at 20, and two with walls.
TARGETS = [
    known.normal(2),
    known.normal(10),
    known.banana(2),
    known.two_modes(3),
    known.log_gamma(10),
    known.funnel(10, width=3),
    known.student(10),
    known.eight_schools(),
    known.mixed(known.normal(20)),
    known.mixed(known.log_gamma(20)),
    known.exponential(5),
    known.box(5),
]
#: A real NVP flow at the temperature and the split of harmonic's own examples.
HARMONIC = """
import sys
import harmonic as hm
import numpy as np

saved = np.load(sys.argv[1])
draws, log_density = saved["draws"], saved["log_density"]
chains = hm.Chains(draws.shape[2])
chains.add_chains_3d(draws, log_density)
training, held_out = hm.utils.split_data(chains, training_proportion=0.5)
flow = hm.model.RealNVPModel(draws.shape[2], standardize=True, temperature=0.8)
flow.fit(training.samples, epochs=20)
estimate = hm.Evidence(held_out.nchains, flow)
estimate.add_chains(held_out)
print(-estimate.ln_evidence_inv)
"""


def saved(target, source, run):
    draws = source(target, seeded(source.__name__ + target.name, run))
    return draws, target.log_density(draws.reshape(-1, target.dim)).reshape(draws.shape[:2])


def ours(target, source, run):
    draws, log_density = saved(target, source, run)
    try:
        idata = mcis.reweight(as_trace(draws), log_density=log_density, random_seed=run)
    except mcis.InputError:  # A chain that is stuck in a funnel is refused, and counts as flagged.
        return np.nan, np.nan, False
    result = mcis.evidence(idata)
    return result.log_evidence - target.log_z, result.mcse, result.reliable


def harmonic(python, target, run):
    draws, log_density = saved(target, independent, run)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "chain.npz"), draws=draws, log_density=log_density)
        output = subprocess.check_output([python, "-c", HARMONIC, path], text=True)
    return float(output.split()[-1]) - target.log_z


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--rows", type=int, nargs="+", help="only these targets, counted from 0")
    parser.add_argument("--harmonic", metavar="PYTHON", help="measure that package instead")
    parser.add_argument("--quick", action="store_true", help="two runs of two targets")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mcis.MCISWarning)  # Doubts are read from the results.
    targets = [TARGETS[row] for row in args.rows or range(2 if args.quick else len(TARGETS))]
    runs = range(2 if args.quick else args.repeats)
    if args.harmonic:
        print("| Target | RMSE of harmonic |\n|---|---|")
        for target in targets:
            errors = [harmonic(args.harmonic, target, run) for run in runs]
            print(f"| {target.name} | {rms(errors):.3f} |", flush=True)
        return
    print(
        "| Draws | Target | Flagged | Largest error | RMSE | MCSE | Coverage |\n" + "|---" * 7 + "|"
    )
    for source in (independent, random_walk):
        for target in targets:
            error, mcse, reliable = np.array([ours(target, source, run) for run in runs]).T
            error, mcse = error[reliable > 0], mcse[reliable > 0]
            cells = [source.__name__.replace("_", " "), target.name, len(runs) - len(error)]
            if len(error):
                cells += [f"{size:.3f}" for size in (np.abs(error).max(), rms(error), rms(mcse))]
                cells.append(f"{np.mean(np.abs(error) < 1.96 * mcse):.2f}")
            print("|", " | ".join(map(str, cells + [""] * (7 - len(cells)))), "|", flush=True)


if __name__ == "__main__":
    main()
