"""Names and version of the stored format. docs/format.md is its specification."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups, draws_of
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import FormatError
from arviz_mcis.version import __version__

FORMAT_VERSION = 1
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


def stamp(dataset: xr.Dataset) -> xr.Dataset:
    """Return `dataset` marked with the format version."""
    return dataset.assign_attrs({VERSION_ATTR: FORMAT_VERSION, "mcis_version": __version__})


def damaged(group: str, cause: str) -> FormatError:
    """Return the error for a group that does not follow the format."""
    return FormatError(
        f"The `{group}` group is damaged: {cause}. Load the file as it was first saved, or make "
        "the group again."
    )


def open_group(
    groups: Groups, name: str, variables: Iterable[str] = (), attrs: Iterable[str] = ()
) -> xr.Dataset:
    """Return one of our groups, after checking its version and that it has the named parts."""
    dataset = draws_of(groups, name)
    version = dataset.attrs.get(VERSION_ATTR)
    if not isinstance(version, int | float | np.number) or not version >= 1:
        raise damaged(name, f"its format version `{VERSION_ATTR}` is {version!r}")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"The `{name}` group has format version {version}, and arviz-mcis {__version__} reads "
            f"up to version {FORMAT_VERSION}. Upgrade arviz-mcis."
        )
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
    return np.asarray(dataset[name].transpose(*dims).to_numpy(), dtype=dtype)


def to_json(record: Any) -> str:
    """Return a dataclass, or a sequence of them, as an attribute value."""
    if isinstance(record, list | tuple):
        return json.dumps([asdict(item) for item in record])
    return json.dumps(asdict(record))


def from_json(dataset: xr.Dataset, group: str, name: str, kind: Any) -> Any:
    """Return the dataclass of type `kind`, or the tuple of them, that an attribute holds."""

    def build(fields: dict[str, Any]) -> Any:
        return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})

    try:
        stored = json.loads(dataset.attrs[name])
        return tuple(map(build, stored)) if isinstance(stored, list) else build(stored)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged(group, f"its attribute `{name}` cannot be read ({error!r})") from error


def read_normalization(dataset: xr.Dataset, group: str) -> Normalization:
    """Return the outcome of the normalisation check stored with a group."""
    normalization: Normalization = from_json(dataset, group, "normalization", Normalization)
    return normalization
