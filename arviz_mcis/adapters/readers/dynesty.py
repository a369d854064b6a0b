"""dynesty's `Results`, or a static or dynamic sampler that holds them."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import NestedRun, not_run


def read(result: Any) -> NestedRun | None:
    """Return the run. dynesty keeps no names."""
    if hasattr(result, "saved_run"):
        if not len(result.saved_run["logl"]):
            raise not_run("dynesty")
        result = result.results
    if not hasattr(result, "logwt"):
        return None
    start = float(getattr(result, "logvol_init", 0.0))
    shrinkage = -np.diff(result.logvol, prepend=start)
    log_likelihood, error = np.asarray(result.logl), float(result.logzerr[-1])
    if start < 0:
        # dynesty drew its first points again where the likelihood was zero, and kept none of those.
        # Its error leaves out the binomial noise of the volume that it found this way.
        log_likelihood = np.r_[-np.inf, log_likelihood]
        error = float(np.sqrt(error**2 - np.expm1(start) * shrinkage[0]))
    return NestedRun(
        "dynesty",
        result.samples,
        np.asarray(result.logwt),
        log_likelihood,
        float(result.logz[-1]),
        error,
        shrinkage,
    )
