"""GetDist's `MCSamples`."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import WeightedChains, tempered


def read(samples: Any) -> WeightedChains | None:
    """Return the chains, with their derived parameters, and without what GetDist has cut off."""
    if not hasattr(samples, "getParamNames") or samples.samples is None:
        return None
    temperature = float(getattr(samples.properties, "params", {}).get("temperature", 1))
    if not np.isclose(temperature, 1):
        # Cooling a copy would leave the user with the hot `loglikes` to pass as `log_density`.
        raise tempered(temperature, "Call their method `cool()` first, which corrects both.")
    size = len(samples.samples)
    offsets = samples.chain_offsets
    if offsets is None or offsets[-1] != size:  # Filtering leaves the offsets as they were.
        offsets = [0, size]
    return WeightedChains(
        dict(zip(samples.getParamNames().list(), samples.samples.T, strict=True)),
        np.asarray(samples.weights, dtype=np.float64),
        np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)),
        None if samples.loglikes is None else -samples.loglikes,
        independent=samples.sampler != "mcmc",
    )
