"""Quantile functions of common priors, in the parameters of their PyTensor Ops."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from arviz_mcis.aliases import Array

#: By the Op's name: the SciPy distribution for its parameters.
_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "beta": stats.beta,
    "cauchy": stats.cauchy,
    "exponential": lambda scale: stats.expon(scale=scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "halfcauchy": stats.halfcauchy,
    "halfnormal": stats.halfnorm,
    "invgamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "laplace": stats.laplace,
    "logistic": stats.logistic,
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    "normal": stats.norm,
    "studentt": stats.t,
    "uniform": lambda low, high: stats.uniform(low, high - low),
}


def quantiles(op: Any, parameters: list[Array], uniform: Array) -> Array | None:
    """Map `uniform` numbers to the distribution of `op`, or return None if it is not known."""
    is_stock = type(op).__module__.startswith(("pymc.", "pytensor."))
    if not is_stock or op.name not in _DISTRIBUTIONS:
        return None
    # PyTensor keeps small constants as int8, whose exponential would have half precision.
    parameters = [np.asarray(value, np.float64) for value in parameters]
    return np.asarray(_DISTRIBUTIONS[op.name](*parameters).ppf(uniform))
