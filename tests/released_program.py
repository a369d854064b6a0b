"""A program written against release 0.1.0, which uses released names only.

tests/data/release_0_1/write.py ran it on that release and kept what it saw. The tests in
tests/data/test_release_0_1.py run it again, so change it only together with those records.
"""

import inspect
import warnings

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import arviz_mcis as mcis

STACK = f"arviz_{az.__version__.split('.')[0]}"
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
LOG_Z = np.log(2 * np.pi)


def bent(x):
    """A banana whose integral is exp(LOG_Z). Both means are zero."""
    return -0.5 * (x[..., 0] ** 2 + (x[..., 1] - 0.7 * (x[..., 0] ** 2 - 1)) ** 2)


def normal(x):
    return -0.5 * (x**2).sum(axis=-1)


BENT = mcis.Target(bent, [0.0, 0.0], vectorized=True, var_names=["a", "b"])
NORMAL = mcis.Target(normal, [0.0, 0.0], vectorized=True, var_names=["a", "b"])
WIDE = stats.multivariate_normal(np.zeros(2), 2.0)


def plain_trace(posterior):
    return az.from_dict(posterior) if STACK == "arviz_0" else az.from_dict({"posterior": posterior})


def curved_fit():
    run = mcis.sample(300, model=BENT, chains=2, **QUIET)
    return mcis.reweight(run, **QUIET)


def fresh_points():
    a, b = np.random.default_rng(1).normal(size=(2, 2, 200))
    return mcis.reweight(
        plain_trace({"a": a, "b": b}), method="lais", model=NORMAL, draws=600, **QUIET
    )


def user_weights():
    x = WIDE.rvs(500, random_state=1)
    return mcis.from_weights({"a": x[:, 0], "b": x[:, 1]}, log_weights=normal(x) - WIDE.logpdf(x))


def amcs():
    return mcis.amcs(200, model=NORMAL, initial=WIDE, **QUIET)


def random_walk():
    run = mcis.sample(1000, model=NORMAL, chains=2, tune=100, step_size=3.0, **QUIET)
    return mcis.reweight(run, method="mcis", **QUIET)


def importance_sample():
    return mcis.importance_sample(1000, model=NORMAL, initial=WIDE, **QUIET)


def ais():
    return mcis.ais(200, model=NORMAL, initial=WIDE, steps=5, **QUIET)


def optimal_is():
    target = mcis.Target(
        normal, [0.0, 0.0], grad=np.negative, vectorized=True, var_names=["a", "b"]
    )
    return mcis.optimal_is(300, model=target, tune=200, **QUIET)


#: The routes whose results are kept as files. tests/data/format_1 holds a random walk.
STORED = (curved_fit, fresh_points, user_weights, amcs)
ROUTES = (*STORED, random_walk, importance_sample, ais, optimal_is)


def type_name(value):
    """Return the type that a program can rely on: the first one that is not private."""
    return next(kind.__name__ for kind in type(value).__mro__ if kind.__name__[0] != "_")


def interface(value):
    """Return how an object is called, and for an exception what catches it."""
    if not callable(value):
        return {"type": type_name(value)}
    found = {}
    if inspect.isclass(value) and issubclass(value, Exception):
        found["caught_by"] = [kind.__name__ for kind in value.__mro__[:-2]]
    function = value.__init__ if inspect.isclass(value) else value
    if inspect.isfunction(inspect.unwrap(function)):
        parameters = inspect.signature(function).parameters.values()
        for each in parameters:
            kind = "positional" if each.kind is each.POSITIONAL_OR_KEYWORD else "keywords"
            found.setdefault(kind, []).append(str(each.replace(annotation=each.empty)))
    return found


def layout(result):
    """Return the type of a result, and the labels by which a program finds its numbers."""
    found = {"type": type_name(result)}
    if isinstance(result, pd.DataFrame):
        found["columns"] = list(result.columns)
    elif isinstance(result, xr.Dataset):
        found["dims"] = {name: list(array.dims) for name, array in result.data_vars.items()}
        found["coords"] = {
            name: np.ravel(labels).tolist()
            for name, labels in result.coords.items()
            if "mode" not in name
        }
    return found


def statistics(idata):
    """Return the result of each statistic."""
    return {
        "summary": mcis.summary(idata),
        "summary of medians": mcis.summary(idata, kind="all_median"),
        "summary of stats": mcis.summary(idata, ["a"], None, None, 0.9, "hdi", 3, kind="stats"),
        "diagnose": mcis.diagnose(idata),
        "evidence": mcis.evidence(idata),
        "compare": mcis.compare({"one": idata, "other": mcis.Evidence(1.0, 0.1, "user")}),
        "expectation": mcis.expectation(idata, lambda draws: draws["a"] ** 2),
        "quantile": mcis.quantile(idata, [0.1, 0.9]),
        "cdf": mcis.cdf(idata, [0.0, 1.0]),
        "hdi": mcis.hdi(idata, 0.9),
        "multimodal hdi": mcis.hdi(idata, 0.5, True, var_names="a"),
        "eti": mcis.eti(idata, 0.9),
        "ess": mcis.ess(idata),
        "mcse": mcis.mcse(idata, method="quantile", prob=[0.1, 0.9]),
        "asymptotic_variance": mcis.asymptotic_variance(idata),
        "mse_bound": mcis.mse_bound(mcis.reweight(idata, method="single", **QUIET)),
        "resample": mcis.resample(idata, 100, random_seed=1),
    }


def plots(idata):
    """Return the result of each plot."""
    kinds = "posterior dist forest pair trace ess weights convergence proposals"
    names = [f"plot_{kind}" for kind in kinds.split()]
    table = mcis.compare({"one": idata, "other": mcis.Evidence(1.0, 0.1, "user")})
    return {name: getattr(mcis, name)(idata) for name in names} | {
        "plot_compare": mcis.plot_compare(table)
    }


def contents(idata):
    """Return the type of a trace, its groups and the names of its checks."""
    groups = idata.groups() if STACK == "arviz_0" else idata.children
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        checks = mcis.diagnose(idata).index
    return {"type": type_name(idata), "groups": sorted(groups), "checks": sorted(checks)}


def numbers(idata):
    """Return what a weighted trace says."""
    table = mcis.summary(idata, round_to="none")
    columns = ["mean", "sd", "mcse_mean", "mcse_sd", "ess_bulk"]
    found = {f"{name} of {row}": table.loc[row, name] for row in "ab" for name in columns}
    found["10% quantile of a"] = mcis.quantile(idata, 0.1)["a"].item()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        try:
            evidence = mcis.evidence(idata)
        except mcis.MCISError:
            return {**found, "reliable": None}
    found |= {"log evidence": evidence.log_evidence, "mcse of log evidence": evidence.mcse}
    return {name: float(value) for name, value in found.items()} | {"reliable": evidence.reliable}
