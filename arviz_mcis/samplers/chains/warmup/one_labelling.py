"""Keep a run within one labelling of a model whose components are exchangeable."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.weights import normalize
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.labels.labelling import Labelling
from arviz_mcis.fitting.labels.symmetry import TYPICAL_POINTS, Symmetry, find_symmetry
from arviz_mcis.fitting.peaks import Peak, heavy_peaks, laplace_mixture, merge_peak
from arviz_mcis.targets.density import Density

#: Up to so many components of one value each, the search can find every labelling by itself. Only
#: then can it tell label switching from a surface that merely has mirrored peaks.
_FEW_COMPONENTS = 3
#: A peak with this share of the mass shows that the labellings are not the only modes.
_OTHER_MODE = 0.01


def is_enumerable(symmetry: Symmetry) -> bool:
    """Whether the search should treat the labellings as ordinary modes."""
    return symmetry.columns.shape[1] == 1 and symmetry.components <= _FEW_COMPONENTS


def choose_labelling(
    density: Density, evaluate: Evaluate, peaks: list[Peak], rng: np.random.Generator
) -> tuple[Labelling, list[Peak]] | None:
    """Return the labelling of the heaviest peak, and the distinct peaks in it, heaviest first.

    Returns None if labels cannot switch.
    """
    heavy = sorted((peaks[at] for at in heavy_peaks(peaks)), key=lambda peak: -peak.log_mass)
    laplace = laplace_mixture(heavy)
    laplace = laplace._replace(weight=_shares(heavy))
    symmetry = find_symmetry(density, evaluate, laplace.sample(TYPICAL_POINTS, rng))
    if symmetry is None:
        return None
    labelling = Labelling.of_peak(symmetry, heavy[0])
    distinct: list[Peak] = []
    for peak in heavy:
        merge_peak(labelling.relabel(density, evaluate, peak), distinct)
    if is_enumerable(symmetry) and (_shares(distinct) > _OTHER_MODE).sum() > 1:
        return None
    return labelling, distinct


def _shares(peaks: list[Peak]) -> Array:
    return normalize(np.array([peak.log_mass for peak in peaks]))
