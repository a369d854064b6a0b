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
#: ArviZ's tail takes at most one in this many points, and is not fitted with fewer than that.
_TAIL_SHARE = _MIN_TAIL = 5


def tail_size(points: int, reff: float) -> int:
    """Return how many of the largest ratios ArviZ's smoothing reads: its tail, and the cutoff."""
    size = min(points / _TAIL_SHARE, 3 * np.sqrt(points / reff))
    return min(int(np.floor(size) if USES_DATATREE else np.ceil(size)) + 1, points)


def smooth_tail(largest: Array) -> tuple[Array, float]:
    """Return the `tail_size` `largest` log ratios, smoothed by ArviZ, and their Pareto k."""
    tail = len(largest) - 1
    if tail < _MIN_TAIL:
        return largest, np.inf
    # ArviZ takes whole samples. Lower values fill up the smallest one that has this tail, which a
    # tiny relative efficiency makes as long as it may be. They also show how ArviZ normalised.
    filler = largest.min() - 1
    sample = np.concatenate([np.full(_TAIL_SHARE * tail - len(largest), filler), largest])
    reff = 1 / len(sample)
    try:
        with np.errstate(all="ignore"):
            if USES_DATATREE:  # It takes log likelihoods, which it negates.
                stats = importlib.import_module("arviz_stats.base").array_stats
                smoothed, k = stats.psislw(-sample, r_eff=reff)
            else:
                smoothed, k = az.psislw(sample, reff)
    except ValueError:  # The largest ratios are equal, so nothing vouches for the tail.
        return largest, np.inf
    if not np.isfinite(k):
        return largest, np.inf
    return smoothed[-len(largest) :] + (filler - smoothed[0]), float(k)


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
