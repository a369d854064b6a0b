"""The outline of a NumPyro model: each prior's family and parameters, and the special data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from arviz_mcis.data.outline import UNKNOWN, Outline, parameter_text, positions
from arviz_mcis.targets.numpyro.parts import layers

#: Distributions that change only the shape of the one inside them.
_RESHAPING = ("ExpandedDistribution", "Independent", "MaskedDistribution")
_CENSORING = ("censored", "left_censored", "right_censored")


def model_outline(
    trace: Mapping[str, Any], other: Mapping[str, Any], free: list[str], data: Mapping[str, Any]
) -> Outline:
    """Return the outline of a model, from the traces of two runs at different points.

    `data` holds its observed values, with NaN for those that are masked.
    """
    priors = {}
    for name in free:
        family, *parameters = _distribution(trace[name]["fn"], other[name]["fn"])
        priors[name] = [f"numpyro.{family}", *parameters]
    censored = {name: _is_censored(trace[name]["fn"], np.shape(x)) for name, x in data.items()}
    masked = {name: np.isnan(values) for name, values in data.items()}
    return Outline(priors, positions(censored), positions(masked))


def _distribution(first: Any, second: Any) -> list[str]:
    """Return the family and the parameters. Those that differ between two runs are not known."""
    if type(first).__name__ in _RESHAPING:
        return _distribution(first.base_dist, second.base_dist)
    texts = [type(first).__name__]
    names = [name for name in first.arg_constraints if vars(first).get(name) is not None]
    for name in names:
        try:
            mine, theirs = (parameter_text(getattr(each, name)) for each in (first, second))
        except (TypeError, ValueError):  # It is no array.
            mine = theirs = UNKNOWN
        texts.append(mine if mine == theirs else UNKNOWN)
    if hasattr(first, "base_dist") and set(names) <= {"low", "high"}:  # Truncated or transformed.
        texts += _distribution(first.base_dist, second.base_dist)
    return texts


def _is_censored(distribution: Any, shape: tuple[int, ...]) -> Any:
    is_censored = np.zeros(shape, bool)
    for layer in layers(distribution):
        if type(layer).__module__ == "numpyro.distributions.censored":
            for name in set(_CENSORING) & set(vars(layer)):
                if np.size(flags := getattr(layer, name)) in (1, is_censored.size):
                    is_censored |= np.resize(flags, shape).astype(bool)
    return is_censored
