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
    log_volume = np.asarray(result.logvol)
    return NestedRun(
        "dynesty",
        result.samples,
        np.asarray(result.logwt),
        float(result.logz[-1]),
        float(result.logzerr[-1]),
        -np.diff(log_volume, prepend=getattr(result, "logvol_init", 0.0)),
    )
