"""A weighted sample under a changed model."""

from typing import NamedTuple

import xarray as xr

from arviz_mcis.data.weights import WeightedSample, Weights
from arviz_mcis.weighting.changed.ratio import Change


class Changed(NamedTuple):
    """Labelled points with their judged weights.

    `change` compares the evidence with the old one. It is None for fresh points.
    """

    draws: xr.Dataset
    weights: Weights
    change: Change | None = None

    @property
    def sample(self) -> WeightedSample:
        """The same, as statistics read it."""
        return WeightedSample(self.draws, self.weights, None)
