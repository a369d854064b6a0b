"""Write the format-1 fixtures of the installed ArviZ: ``python tests/data/format_1/write.py``.

Later versions must read these files as they are, so do not write them again after a release.
"""

import json
from pathlib import Path

import arviz as az
import numpy as np

import arviz_mcis as mcis


def log_density(x):
    return -0.5 * (x**2).sum(axis=-1)


if __name__ == "__main__":
    target = mcis.Target(log_density, [0.0], vectorized=True, var_names=["μ"])
    run = mcis.sample(400, model=target, chains=2, step_size=2.4, random_seed=1, cores=1)
    idata = mcis.reweight(run, method="mcis")
    stem = Path(__file__).with_name(f"arviz_{az.__version__.split('.')[0]}")
    idata.to_netcdf(str(stem.with_suffix(".nc")))
    row = mcis.summary(idata, round_to="none").loc["μ"]
    expected = {name: np.float64(row[name]) for name in ("mean", "sd", "mcse_mean", "mcse_sd")}
    expected["log_evidence"] = mcis.evidence(idata).log_evidence
    stem.with_suffix(".json").write_text(json.dumps(expected, indent=2) + "\n")
