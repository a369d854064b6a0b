"""GetDist's `MCSamples`."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import WeightedChains


def read(samples: Any) -> WeightedChains | None:
    """Return the chains, with their derived parameters, and without what GetDist has cut off."""
    if not hasattr(samples, "getParamNames") or samples.samples is None:
        return None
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
