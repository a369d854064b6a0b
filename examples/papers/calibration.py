"""Do the error bars of the papers' methods hold? Coverage and MCSE over RMSE, on known targets.

Both are taken over the results that no check flagged. Means are pooled over the coordinates.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import QUIET, flagged, repeats, rms, run, show
from scipy import stats

import arviz_mcis as mcis

sys.path.append(str(Path(__file__).parents[1]))
import known_targets as known


def score(truth, traces):
    rows, count = {"mean": [], "log Z": []}, 0
    for idata in traces:
        count += 1
        if flagged(idata):
            continue
        result = mcis.expectation(idata, lambda draws: draws["x"])
        rows["mean"] += list(np.c_[result["mean"] - truth.mean, result["mcse"]] / truth.sd[:, None])
        if "evidence" in idata["importance_weights"].attrs:
            evidence = mcis.evidence(idata)
            rows["log Z"].append((evidence.log_evidence - truth.log_z, evidence.mcse))
    scores = {"runs": count, "flagged": 1 - len(rows["mean"]) / truth.dim / count}
    for name, pairs in rows.items():
        if pairs:
            error, mcse = np.transpose(pairs)
            scores[f"{name}: coverage"] = np.mean(abs(error) < 1.96 * mcse)
            scores[f"{name}: ratio"] = rms(mcse) / rms(error)
    return scores


def samplers(options, rng):
    peak, skewed, modes = known.normal(2), known.log_gamma(4), known.two_modes(2)
    annealed = partial(mcis.ais, 400, steps=25, moves=2)
    homogeneous = partial(mcis.ais, schedule="homogeneous", step_size=1.2, moves=1)
    optimal = partial(mcis.optimal_is, 300, tune=200, chains=8)
    cases = [
        ("importance_sample", skewed, partial(mcis.importance_sample, initial=stats.norm(0, 2.5))),
        ("amcs, linear", peak, partial(mcis.amcs, initial=stats.norm(0, 20))),
        ("amcs, linear", skewed, partial(mcis.amcs, initial=stats.norm(0, 2.5))),
        ("amcs, langevin", peak, partial(mcis.amcs, initial=stats.norm(0, 12), kernel="langevin")),
        ("ais", skewed, partial(annealed, initial=stats.norm(0, 3))),
        ("ais", modes, partial(annealed, initial=stats.norm(5, 8))),
        ("ais, homogeneous", modes, partial(homogeneous, initial=stats.norm(5, 3))),
        ("optimal_is, mnmala", skewed, optimal),
        ("optimal_is, pmala", skewed, partial(optimal, method="pmala")),
    ]
    rows = {}
    for name, truth, sampler in cases:
        count = repeats(options, 30 if name.startswith("optimal") else 100, quick=1)
        traces = (sampler(model=truth.target(), random_seed=rng, **QUIET) for _ in range(count))
        rows[name, truth.name] = score(truth, traces)
    show("Weighted samplers", pd.DataFrame(rows).T)


def weights(options, rng):
    cases = [
        ("kde", known.normal(1), 2.4),
        ("kde", known.exponential(1), 2.0),
        ("kde", known.log_gamma(2), 1.3),
        ("kde", known.banana(), 1.3),
        ("kde", known.normal(3), 1.4),
        ("waste_recycling", known.log_gamma(2), 1.3),
    ]
    rows, count, draws = {}, repeats(options, 100, quick=1), 1000 if options.quick else 5000
    for method, truth, step in cases:
        settings = {"tune": 200, "chains": count, "step_size": step, "random_seed": rng}
        idata = mcis.sample(draws, model=truth.target(), **settings, **QUIET)
        traces = (
            mcis.reweight(idata.isel(chain=[c]), method=method, **QUIET) for c in range(count)
        )
        rows[method, truth.name] = score(truth, traces)
    show(f"One random walk of {draws} draws", pd.DataFrame(rows).T)


if __name__ == "__main__":
    run(__doc__, {"samplers": samplers, "weights": weights})
