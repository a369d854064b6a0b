"""The dict that UltraNest's `run` returns, or a sampler that holds it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import NestedRun, not_run, shrinkage_of, volume_error
from arviz_mcis.errors import InputError

_BIASED = (
    "UltraNest's test of the insertion order failed, so new points were not drawn evenly. Run it "
    "again with more steps for each point."
)


def read(result: Any) -> NestedRun | None:
    """Return the run, with its derived parameters."""
    if not isinstance(result, Mapping):
        if not hasattr(result, "run"):
            return None
        result = getattr(result, "results", None)
        if result is None:
            raise not_run("UltraNest")
    if "weighted_samples" not in result:
        raise InputError(
            "This summary of an UltraNest run, as in `results.json`, holds no points. Pass what "
            "`run` returned, or read the run's folder with `anesthetic.read_chains`."
        )
    samples = result["weighted_samples"]
    draws: Any = np.asarray(samples["points"])
    if "paramnames" in result:
        draws = dict(zip(result["paramnames"], draws.T, strict=True))
    # The plain `NestedSampler` keeps log weights, and the reactive one log volumes.
    log_volume = samples["logw"] if "logw" in samples else samples["logweights"] - samples["logl"]
    is_even = result.get("insertion_order_MWW_test", {}).get("converged", True)
    log_weight, shrinkage = log_volume + samples["logl"], shrinkage_of(log_volume)
    return NestedRun(
        "UltraNest",
        draws,
        log_weight,
        np.asarray(samples["logl"]),
        float(result["logz"]),
        # `logzerr` is the largest deviation among bootstraps, about twice a standard error.
        # `logzerr_single` is one, but only while the number of live points stays as it was set.
        volume_error(log_weight, shrinkage),
        shrinkage,
        None if is_even else _BIASED,
    )
