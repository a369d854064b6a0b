"""Accuracy of `sample` and `reweight` where the answer is known.

python examples/benchmarks/accuracy.py [--part real|paper|bias] [--radiata radiata_pine.csv]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
import known_targets as known


def real(args):
    """Default settings on real data, against the known evidence and a long NUTS run."""
    import arviz as az
    import pymc as pm
    import real_models

    models = {"eight schools": real_models.eight_schools}
    if not args.quick:
        models |= {"pima": real_models.pima, "pima with age": lambda: real_models.pima(age=True)}
    for column in "xz" if args.radiata else "":
        models[f"radiata {column}"] = lambda c=column: real_models.radiata_pine(args.radiata, c)
    print(
        "| Model | Error of log Z | MCSE | Largest error of a mean, in MCSEs |\n|---|---|---|---|"
    )
    for name, build in models.items():
        with build():
            idata = mcis.reweight(mcis.sample(random_seed=1))
            draws = 200 if args.quick else 25_000
            nuts = pm.sample(draws, chains=4, target_accept=0.95, random_seed=1, progressbar=False)
        ours, theirs = mcis.summary(idata, round_to="none"), az.summary(nuts, round_to="none")
        z = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
        evidence = mcis.evidence(idata)
        error = evidence.log_evidence - real_models.LOG_EVIDENCE[name]
        print(f"| {name} | {error:+.4f} | {evidence.mcse:.4f} | {z.abs().max():.1f} |", flush=True)


def paper(args):
    """Schuster & Klebanov's experiments: one chain, f = the mean of x^3."""
    cases = [
        (known.two_modes(), {"step_size": 1.8}, np.mean([3**3 + 9 * 0.7**2, 7**3 + 21 * 1.5**2])),
        (known.normal(3, 5.0, 0.7), {"proposal": "ula", "step_size": 0.2**0.5}, 125 + 15 * 0.7**2),
    ]

    def moments(draws):
        x = draws["x"]
        return xr.concat([x**3, (x - 5) ** 2], "moment").mean("x_dim_0")

    print("| Target | MSE, chain over weighted | Bias of E(x - 5)^2: chain | weighted | Flagged |")
    print("|---|---|---|---|---|")
    for target, kernel, cube in cases:
        errors, flagged, exact = [], 0, [cube, target.sd[0] ** 2]
        for seed in range(2 if args.quick else 40):
            idata = mcis.sample(
                10_000, model=target.target(), tune=500, chains=1, random_seed=seed, **kernel
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", mcis.MCISWarning)
                weighted = mcis.expectation(mcis.reweight(idata), moments)["mean"]
            flagged += bool(caught)
            errors.append([moments(idata["posterior"]).mean(("chain", "draw")), weighted])
        errors = np.array(errors) - exact
        mse, bias = (errors[..., 0] ** 2).mean(axis=0), errors[..., 1].mean(axis=0)
        noise = errors[..., 1].std(axis=0, ddof=1) / np.sqrt(len(errors))
        biases = " | ".join(f"{b:+.4f} ± {n:.4f}" for b, n in zip(bias, noise, strict=True))
        print(f"| {target.name} | {mse[0] / mse[1]:.0f} | {biases} | {flagged} |", flush=True)


def bias(args):
    """A 10-d normal, a random walk of step 0.75, one chain of 5,000."""
    target, errors = known.normal(10), []
    for seed in range(2 if args.quick else 40):
        idata = mcis.sample(
            5000, model=target.target(), tune=500, chains=1, step_size=0.75, random_seed=seed
        )
        with warnings.catch_warnings(action="ignore", category=mcis.MCISWarning):
            both = [mcis.reweight(idata, method="mcis", correction=on) for on in (False, True)]
            errors.append([mcis.evidence(each).log_evidence - target.log_z for each in both])
    noise = np.std(errors, axis=0, ddof=1) / np.sqrt(len(errors))
    for name, mean, error in zip(
        ("published", "corrected"), np.mean(errors, 0), noise, strict=True
    ):
        print(f"Bias of log Z, {name}: {mean:+.3f} ± {error:.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, paper, bias)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--radiata", help="CSV file with columns y, x and z")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    for chosen in arguments.part:
        parts[chosen](arguments)
