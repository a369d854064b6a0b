"""Long runs: the cost of `reweight`, and what bounding the mixture loses."""

from functools import partial

import known_targets as known
import numpy as np
from timing import peak_megabytes, row, table, timed

import arviz_mcis as mcis

TARGET = known.normal(10)


def walk(proposals, seed):
    return mcis.sample(proposals // 4, model=TARGET.target(), step_size=0.75, random_seed=seed)


def scaling(args):
    mcis.reweight(walk(20_000, 0))
    table("Proposals", "Time / that of 10^5", "Trace MB", "Added MB")
    unit = None
    for proposals in (10**5, 10**6):
        idata = walk(proposals, 1)
        run = partial(mcis.reweight, idata)
        seconds = min(timed(run)[1] for _ in range(3))
        unit = unit or seconds
        groups = ("posterior", "sample_stats", "proposals", "proposal_stats")
        size = sum(array.nbytes for group in groups for array in idata[group].data_vars.values())
        row(proposals, seconds / unit, size / 1e6, peak_megabytes(run))


def groups(args):
    """At 10^5 proposals: the default bound on the mixture against none."""
    found = {None: [], 10**6: []}
    for seed in range(args.repeats):
        idata = walk(10**5, seed)
        for limit, results in found.items():
            weighted = mcis.reweight(idata, method="mcis", max_components=limit)
            means, evidence = mcis.expectation(weighted, lambda d: d["x"]), mcis.evidence(weighted)
            error = evidence.log_evidence - TARGET.log_z
            results.append([np.r_[means["mean"], error], np.r_[means["mcse"], evidence.mcse]])
    table("Mixture", "MSE of means / full", "MCSE/RMSE of means", "of log Z", "Coverage of means")
    full = np.mean(np.array(found[10**6])[:, 0, :-1] ** 2)
    for name, results in zip(("bounded", "full"), found.values(), strict=True):
        error, mcse = np.array(results).transpose(1, 2, 0)
        ratios = [np.sqrt(np.mean(mcse[s] ** 2) / np.mean(error[s] ** 2)) for s in (np.s_[:-1], -1)]
        covered = np.mean(np.abs(error[:-1]) < 1.96 * mcse[:-1])
        row(name, np.mean(error[:-1] ** 2) / full, *ratios, f"{covered:.0%}")
