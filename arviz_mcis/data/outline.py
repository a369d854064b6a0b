"""What a comparison of evidences must know of a model, when it has only the model's trace."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

#: Stands for a parameter of a prior that depends on other variables, or could not be read.
UNKNOWN = "?"
_ATTR = "model_outline"
#: An array of more values than this is described by its ends and its sum.
_LISTED = 6


@dataclass(frozen=True)
class Outline:
    """A model's priors, and how it counts its observations.

    Attributes
    ----------
    priors : dict
        For each free variable its family and parameters, as in ``["pymc.Normal", "0", "2.5"]``.
        The list is empty where they are not known. A plain function has no entries at all.
    censored, masked : dict
        For each observed variable that has any, the flat positions of such values.
    terms : list of str
        The Potentials or factors.
    """

    priors: dict[str, list[str]]
    censored: dict[str, list[int]] = field(default_factory=dict)
    masked: dict[str, list[int]] = field(default_factory=dict)
    terms: list[str] = field(default_factory=list)


def parameter_text(value: Any) -> str:
    """Describe a parameter of a prior, in the digits that single precision keeps."""
    values = np.asarray(value, np.float64).ravel() + 0.0  # Adding zero turns -0 into 0.
    if values.size and (values == values[0]).all():
        return f"{values[0]:.5g}"
    if values.size > _LISTED:
        return f"[{values[0]:.5g}, ..., {values[-1]:.5g}; sum {values.sum():.5g}]"
    return f"[{', '.join(f'{each:.5g}' for each in values)}]"


def positions(masks: Mapping[str, Any]) -> dict[str, list[int]]:
    """Return the flat positions at which each of `masks` holds, if there are any."""
    return {name: np.flatnonzero(mask).tolist() for name, mask in masks.items() if np.any(mask)}


def outline_attrs(outline: Outline | None) -> dict[str, str]:
    """Return the attribute that stores `outline`."""
    return {} if outline is None else {_ATTR: json.dumps(asdict(outline))}


def read_outline(attrs: Mapping[Any, Any]) -> Outline | None:
    """Undo `outline_attrs`. No number rests on an outline, so a damaged one counts as missing."""
    try:
        stored = json.loads(attrs[_ATTR])
        priors, censored, masked = (dict(stored[x]) for x in ("priors", "censored", "masked"))
        return Outline(priors, censored, masked, list(stored.get("terms", ())))
    except (KeyError, TypeError, ValueError):
        return None
