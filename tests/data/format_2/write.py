"""Write the format-2 fixtures of the installed ArviZ: ``python tests/data/format_2/write.py``.

Later versions must read these files as they are, so do not write them again after a release.
"""

import json
import sys
from pathlib import Path

import numpy as np

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[2]))
import released_program as program


def gradients():
    """Control variates, on exact draws of the banana."""

    def grad(x):
        residual = x[:, 1] - 0.7 * (x[:, 0] ** 2 - 1)
        return np.c_[1.4 * x[:, 0] * residual - x[:, 0], -residual]

    a, noise = np.random.default_rng(1).normal(size=(2, 2, 200))
    trace = program.plain_trace({"a": a, "b": noise + 0.7 * (a**2 - 1)})
    model = mcis.Target(program.bent, [0, 0], grad=grad, vectorized=True, var_names=["a", "b"])
    return mcis.reweight(trace, method="stein", model=model)


def scrambles():
    """A recorded run of Sobol points."""
    run = mcis.sample(128, model=program.NORMAL, chains=2, tune=500, **program.QUIET)
    return mcis.reweight(run, method="mcis")


def shrinkage():
    """A nested run."""
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda x: program.normal(x) + np.log(100),
        lambda cube: 10 * cube - 5,
        ndim=2,
        nlive=80,
        rstate=np.random.default_rng(1),
    )
    sampler.run_nested(print_progress=False)
    return mcis.from_nested(sampler.results, var_names=["a", "b"])


if __name__ == "__main__":
    numbers = {}
    for route in gradients, scrambles, shrinkage:
        idata = route()
        assert idata["importance_weights"].attrs["mcis_format_version"] == 2
        idata.to_netcdf(str(Path(__file__).with_name(f"{route.__name__}_{program.STACK}.nc")))
        numbers[route.__name__] = program.numbers(idata)
    Path(__file__).with_name(f"{program.STACK}.json").write_text(
        json.dumps(numbers, indent=2) + "\n"
    )
