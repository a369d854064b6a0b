"""Names and version of the stored format. docs/format.md is its specification."""

import json
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups, draws_of
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.outline import outline_attrs, read_outline
from arviz_mcis.errors import FormatError, InputError
from arviz_mcis.version import __version__

#: The newest format that this release reads.
FORMAT_VERSION = 2
VERSION_ATTR = "mcis_format_version"
#: Set on a `posterior` that was resampled from weighted points: the ESS of those points.
RESAMPLED_ATTR = "mcis_resampled_ess"
#: Set beside it if those points had failed a check: the advice of the failed checks.
DOUBTS_ATTR = "mcis_resampled_doubts"

PROPOSALS = "proposals"
PROPOSAL_STATS = "proposal_stats"
WEIGHTS = "importance_weights"
#: Points that a weighting method made itself.
FRESH_DRAWS = "importance_draws"
#: Weights that ``method="auto"`` judged and did not use for summaries.
SET_ASIDE = "importance_set_aside"


def stamp(dataset: xr.Dataset, version: int = 1) -> xr.Dataset:
    """Return `dataset` marked with `version`, the oldest format whose readers get it right.

    A group that is marked already keeps its version, if that is newer.
    """
    version = max(version, dataset.attrs.get(VERSION_ATTR, 1))
    return dataset.assign_attrs({VERSION_ATTR: version, "mcis_version": __version__})


def damaged(group: str, cause: str) -> FormatError:
    """Return the error for a group that does not follow the format."""
    return FormatError(
        f"The `{group}` group is damaged: {cause}. Load the file as it was first saved, or make "
        "the group again."
    )


def check_version(dataset: xr.Dataset, group: str) -> None:
    """Refuse a group without a format version, or with a newer one."""
    version = dataset.attrs.get(VERSION_ATTR)
    if not isinstance(version, int | float | np.number) or not version >= 1:
        raise damaged(group, f"its format version `{VERSION_ATTR}` is {version!r}")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"The `{group}` group has format version {version}, and arviz-mcis {__version__} reads "
            f"up to version {FORMAT_VERSION}. Upgrade arviz-mcis."
        )


def open_group(
    groups: Groups, name: str, variables: Iterable[str] = (), attrs: Iterable[str] = ()
) -> xr.Dataset:
    """Return one of our groups, after checking its version and that it has the named parts."""
    # The version comes first: a newer format may lay out its dims in another way.
    if name in groups:
        check_version(groups[name], name)
    dataset = draws_of(groups, name)
    missing = [key for key in variables if key not in dataset]
    missing += [key for key in attrs if key not in dataset.attrs]
    if missing:
        raise damaged(name, f"it lacks {', '.join(f'`{key}`' for key in missing)}")
    return dataset


def read_array(
    dataset: xr.Dataset, group: str, name: str, dims: tuple[str, ...], dtype: Any = np.float64
) -> Array:
    """Return a stored variable with its axes in the order of `dims`."""
    if name not in dataset:
        raise damaged(group, f"it lacks `{name}`")
    if set(dataset[name].dims) != set(dims):
        raise damaged(group, f"`{name}` has dims {dataset[name].dims}, not {dims}")
    values = dataset[name].variable.compute().transpose(*dims).to_numpy()
    if values.dtype.kind not in "biuf":
        raise damaged(group, f"`{name}` holds {values.dtype}, not numbers")
    if np.dtype(dtype).kind != "f" and not np.isfinite(values).all():
        raise InputError(
            f"`{name}` of the `{group}` group holds NaN, as when runs of unequal length are "
            "concatenated and padded. Cut the runs to one length, then call `reweight` again."
        )
    return np.asarray(values, dtype=dtype)


def read_number(dataset: xr.Dataset, group: str, name: str, minimum: float = -np.inf) -> float:
    """Return an attribute that must be a finite number."""
    value = dataset.attrs.get(name)
    if not isinstance(value, int | float | np.number) or not minimum <= float(value) < np.inf:
        raise damaged(group, f"its attribute `{name}` is {value!r}")
    return float(value)


def to_json(record: Any) -> str:
    """Return a dataclass, or a sequence of them, as an attribute value."""
    if isinstance(record, list | tuple):
        return json.dumps([asdict(item) for item in record], default=np.generic.item)
    fields = asdict(record)
    # Released readers take an unknown key for damage, so an outline has an attribute of its own.
    fields.pop("outline", None)
    return json.dumps(fields, default=np.generic.item)


def from_json(dataset: xr.Dataset, group: str, name: str, kind: Any, many: bool = False) -> Any:
    """Return the dataclass of type `kind` in an attribute, or with `many` a tuple of them."""
    hints = get_type_hints(kind)

    def build(fields: dict[str, Any]) -> Any:
        if wrong := [key for key, value in fields.items() if not _fits(value, hints[key])]:
            raise TypeError(f"{wrong} have the wrong type")
        return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})

    try:
        stored = json.loads(dataset.attrs[name])
        return tuple(map(build, stored)) if many else build(stored)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged(group, f"its attribute `{name}` cannot be read ({error!r})") from error


def _fits(value: Any, hint: Any) -> bool:
    if get_origin(hint) is Literal:
        return value in get_args(hint)
    if get_origin(hint) is tuple:
        return isinstance(value, list) and all(isinstance(item, str) for item in value)
    return isinstance(value, int | float if hint is float else hint)


def normalization_attrs(normalization: Normalization) -> dict[str, str]:
    """Return the attributes that store the outcome of the normalisation check."""
    return {"normalization": to_json(normalization), **outline_attrs(normalization.outline)}


def read_normalization(dataset: xr.Dataset, group: str) -> Normalization:
    """Return the outcome of the normalisation check stored with a group."""
    normalization: Normalization = from_json(dataset, group, "normalization", Normalization)
    return replace(normalization, outline=read_outline(dataset.attrs))
