"""Pareto smoothing and the result of `loo`, as the installed ArviZ has them."""

import functools
import importlib
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import USES_DATATREE

#: What each scale multiplies the expected log predictive density by.
SCALES = {"log": 1, "negative_log": -1, "deviance": -2}


def psis(log_ratio: Array, reff: float) -> tuple[Array, float]:
    """Return flat importance ratios, smoothed and normalised on the log scale, and their k."""
    unsmoothed = log_ratio - np.logaddexp.reduce(log_ratio)
    if not np.ptp(log_ratio):
        return unsmoothed, 0.0
    try:
        with np.errstate(all="ignore"):
            if USES_DATATREE:  # It takes log likelihoods, which it negates.
                stats = importlib.import_module("arviz_stats.base").array_stats
                smoothed, k = stats.psislw(-log_ratio, r_eff=reff)
            else:
                smoothed, k = az.psislw(log_ratio, reff)
    except ValueError:  # The largest ratios are equal or too few, so nothing vouches for the tail.
        return unsmoothed, np.inf
    return (smoothed, float(k)) if np.isfinite(k) else (unsmoothed, np.inf)


@dataclass(frozen=True)
class Elpd:
    """Leave-one-out results for each observation.

    Attributes
    ----------
    elpd_i, pareto_k : DataArray
        On the log scale.
    p : float
        The effective number of parameters.
    n_samples : int
    good_k : float
    warning : bool
    log_weights : DataArray or None
        The smoothed weights, if they belong to the draws in `posterior`.
    """

    elpd_i: xr.DataArray
    pareto_k: xr.DataArray
    p: float
    n_samples: int
    good_k: float
    warning: bool
    log_weights: xr.DataArray | None

    def as_arviz(self, pointwise: bool, scale: str) -> Any:
        """Return what ``az.loo`` returns."""
        elpd_i = SCALES[scale] * self.elpd_i
        elpd = float(elpd_i.sum())
        ddof = int(USES_DATATREE and elpd_i.size > 1)
        se = float(np.sqrt(elpd_i.size * elpd_i.var(ddof=ddof)))
        counts = {"n_samples": self.n_samples, "n_data_points": elpd_i.size}
        if not USES_DATATREE:
            each = {"loo_i": elpd_i.rename("loo_i"), "pareto_k": self.pareto_k} if pointwise else {}
            fields: dict[str, Any] = {"elpd_loo": elpd, "se": se, "p_loo": self.p, **counts}
            fields |= {"warning": self.warning, **each, "scale": scale, "good_k": self.good_k}
            return az.ELPDData(data=list(fields.values()), index=list(fields))
        # Early versions of 1.x have one class for all kinds of cross-validation.
        result = getattr(az, "ELPDDataLOO", None) or functools.partial(
            importlib.import_module("arviz_stats.utils").ELPDData, kind="loo"
        )
        return result(
            elpd=elpd,
            se=se,
            p=self.p,
            **counts,
            scale=scale,
            warning=self.warning,
            good_k=self.good_k,
            elpd_i=elpd_i if pointwise else None,
            pareto_k=self.pareto_k if pointwise else None,
            log_weights=self.log_weights,
        )
