"""Keep names that a DataTree or a netCDF file cannot hold, such as ``[Fe/H]``.

Both read a slash as a path. So in a DataTree such a name has a division slash in its place, and its
group lists the true names, under which this package reads it. An InferenceData holds any name.
"""

import json
import logging
from functools import cache

import xarray as xr

from arviz_mcis.errors import InputError

_TRUE_NAMES = "mcis_true_names"
_SLASH = "\N{DIVISION SLASH}"

_log = logging.getLogger("arviz_mcis")


def tree_name(name: str) -> str:
    """Return the name under which a DataTree holds `name`."""
    return name.replace("/", _SLASH)


def with_tree_names(group: xr.Dataset) -> xr.Dataset:
    """Return `group` under names that a DataTree takes."""
    names = _names(group)
    if not (renamed := {name: tree_name(name) for name in names if "/" in name}):
        return group
    if taken := sorted(set(renamed.values()) & set(names)):
        raise InputError(
            f"{taken} and the same names with a '/' would be stored alike. Rename one."
        )
    name, stored = next(iter(renamed.items()))
    _mention(
        f"A DataTree cannot hold a '/' in a name, so {name!r} is stored as {stored!r}, with "
        "'\\u2215' for the slash. `mcis.` functions take and show your own name; indexing the "
        "trace and `az.` functions need the stored one."
    )
    return group.rename(renamed).assign_attrs({_TRUE_NAMES: json.dumps(list(renamed))})


def with_true_names(group: xr.Dataset) -> xr.Dataset:
    """Undo `with_tree_names`."""
    if _TRUE_NAMES not in group.attrs:
        return group
    held = set(_names(group))
    true_names = json.loads(group.attrs[_TRUE_NAMES])
    group = group.rename({tree_name(name): name for name in true_names if tree_name(name) in held})
    group.attrs = {key: value for key, value in group.attrs.items() if key != _TRUE_NAMES}
    return group


def mention_unsavable(group: xr.Dataset) -> None:
    """Say now if a name in `group` will stop the trace from being saved."""
    for name in (*group.variables, *group.dims):
        if not isinstance(name, str) or name in ("", ".") or "/" in name or "\0" in name:
            _mention(
                f"A netCDF file cannot hold the name {name!r}. Choose another, or before saving "
                f"call `idata.rename({{{name!r}: ...}})`, or its like for each group."
            )
            return


def _names(group: xr.Dataset) -> list[str]:
    return [name for name in (*group.variables, *group.dims) if isinstance(name, str)]


@cache
def _mention(note: str) -> None:
    """Log `note` once. It casts no doubt on a result, so it is no warning."""
    _log.warning(note)
