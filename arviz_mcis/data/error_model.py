"""The stored form of an `ErrorModel`."""

import sys
from typing import Any, cast, get_args

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.controls import TERM_SETS, Controls
from arviz_mcis.core.variance import ErrorKind, ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS

#: A reader of format 1 would overlook these variables, and report wrong error bars.
_SINCE_FORMAT_2 = {"scramble", "shrinkage", "gradient"}
_POINT = (*SAMPLE_DIMS, "parameter")


def with_errors(stored: xr.Dataset, errors: ErrorModel) -> xr.Dataset:
    """Return a group of weights with its error model."""
    variables: dict[str, Any] = {}
    if errors.unit is not None:
        variables["unit"] = (SAMPLE_DIMS, errors.unit.astype("i4"))
    if errors.scramble is not None:
        variables["scramble"] = (SAMPLE_DIMS, errors.scramble.astype("i4"))
    if errors.partner is not None:
        variables["partner"] = ((*SAMPLE_DIMS, "partner_slot"), errors.partner.astype("i4"))
    if errors.alternative is not None:
        variables["alternative_log_weight"] = (SAMPLE_DIMS, errors.alternative)
    if errors.shrinkage is not None:
        variables["shrinkage"] = (SAMPLE_DIMS, errors.shrinkage)
    attrs: dict[str, Any] = {"error_model": errors.kind}
    if errors.inherited_ess is not None:
        attrs["inherited_ess"] = float(errors.inherited_ess)
    if errors.controls is not None:
        variables["point"] = (_POINT, errors.controls.points)
        variables["gradient"] = (_POINT, errors.controls.gradient)
        attrs["terms"] = errors.controls.terms
        attrs["least_error"] = float(errors.controls.least_error)
    version = 2 if variables.keys() & _SINCE_FORMAT_2 else 1
    return fmt.stamp(stored.assign(variables).assign_attrs(attrs), version)


def read_errors(stored: xr.Dataset, group: str, size: int) -> ErrorModel:
    """Return the error model stored with `size` weights."""

    def labels(name: str, lowest: int, *dims: str) -> Array:
        found = fmt.read_array(stored, group, name, (*SAMPLE_DIMS, *dims), np.int64)
        if ((found < lowest) | (found >= size)).any():
            raise fmt.damaged(group, f"its `{name}` is out of range")
        return found

    kind = stored.attrs["error_model"]
    alternative = inherited = shrinkage = None
    if not isinstance(kind, str) or kind not in get_args(ErrorKind):
        raise fmt.damaged(group, f"its `error_model` is {kind!r}")
    if "alternative_log_weight" in stored:
        alternative = fmt.read_array(stored, group, "alternative_log_weight", SAMPLE_DIMS)
        if not np.isfinite(alternative.max()):
            raise fmt.damaged(group, "its `alternative_log_weight` is NaN or infinite")
    if "inherited_ess" in stored.attrs:
        inherited = fmt.read_number(stored, group, "inherited_ess", sys.float_info.min)
    if "shrinkage" in stored:
        shrinkage = fmt.read_array(stored, group, "shrinkage", SAMPLE_DIMS)
        if not (np.isfinite(shrinkage) & (shrinkage >= 0)).all():
            raise fmt.damaged(group, "its `shrinkage` is negative, NaN or infinite")
    return ErrorModel(
        cast(ErrorKind, kind),
        unit=labels("unit", 0) if "unit" in stored else None,
        partner=labels("partner", -1, "partner_slot") if kind == "stratified" else None,
        alternative=alternative,
        inherited_ess=inherited,
        scramble=labels("scramble", 0) if "scramble" in stored else None,
        shrinkage=shrinkage,
        controls=_read_controls(stored, group) if "terms" in stored.attrs else None,
    )


def _read_controls(stored: xr.Dataset, group: str) -> Controls:
    terms = stored.attrs["terms"]
    if not isinstance(terms, str) or terms not in TERM_SETS:
        raise fmt.damaged(group, f"its `terms` is {terms!r}")
    points = fmt.read_array(stored, group, "point", _POINT, np.float32)
    gradient = fmt.read_array(stored, group, "gradient", _POINT, np.float32)
    if not (np.isfinite(points).all() and np.isfinite(gradient).all()):
        raise fmt.damaged(group, "its `point` or `gradient` is NaN or infinite")
    return Controls(points, gradient, terms, fmt.read_number(stored, group, "least_error", 0))
