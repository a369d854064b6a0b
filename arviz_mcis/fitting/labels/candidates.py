"""The ways in which a model's values might form components."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array

#: The most components that are considered. Matching them costs their number cubed at each point.
_MAX_COMPONENTS = 50
#: Up to so many axes of one length, every subset is tried. Each costs an evaluation.
_ALL_SUBSETS = 6


class Candidate(NamedTuple):
    """Values that may be permuted together.

    Attributes
    ----------
    tables : tuple of (component, m) int arrays
        Positions among the flattened values. Two tables may cover one matrix, by rows and columns.
    names : tuple of str
        The variables that they belong to.
    is_declared : bool
        Whether the model's names or shapes suggest it. If not, it is a guess at a flat vector.
    """

    tables: tuple[Array, ...]
    names: tuple[str, ...]
    is_declared: bool = True


def candidates(values: xr.Dataset, positions: dict[str, Array]) -> Iterator[Candidate]:
    """Yield the candidates among `values`, smallest first.

    `positions` has those of each free variable among the flattened values, in its own shape.
    """
    if list(positions) == ["x"] and values["x"].dims[2:] == ("x_dim_0",):
        yield from _layouts(positions["x"])
        return
    by_length = defaultdict(list)
    for axis in [*_dimensions(values, positions), *_numbered_scalars(positions)]:
        by_length[len(axis.tables[0])].append(axis)
    for length, axes in by_length.items():
        for subset in _subsets(axes) if 1 < length <= _MAX_COMPONENTS else ():
            tables = tuple(table for axis in subset for table in axis.tables)
            yield Candidate(tables, tuple(dict.fromkeys(n for axis in subset for n in axis.names)))


def _dimensions(values: xr.Dataset, positions: dict[str, Array]) -> list[Candidate]:
    """Return each dimension, with all the variables that share it."""
    found: dict[object, Candidate] = {}
    for name, position in positions.items():
        for axis, dim in enumerate(values[name].dims[2:] if position.size else ()):
            table = np.moveaxis(position, axis, 0).reshape(position.shape[axis], -1)
            before = found.get(dim, Candidate((), ()))
            found[dim] = Candidate((*before.tables, table), (*before.names, name))
    return list(found.values())


def _numbered_scalars(positions: dict[str, Array]) -> list[Candidate]:
    """Return the families of scalars that are named as ``mu1``, ``mu2`` and so on."""
    families = defaultdict(list)
    for name, position in positions.items():
        if position.ndim == 0 and (match := re.fullmatch(r"(.*\D)(\d+)", name)):
            families[match[1]].append((int(match[2]), name))
    ordered = [tuple(name for _, name in sorted(family)) for family in families.values()]
    return [Candidate((np.array([[positions[n]] for n in names]),), names) for names in ordered]


def _subsets(axes: list[Candidate]) -> Iterator[tuple[Candidate, ...]]:
    count = len(axes)
    sizes = range(1, count + 1) if count <= _ALL_SUBSETS else (1, count - 1, count)
    return itertools.chain.from_iterable(itertools.combinations(axes, size) for size in sizes)


def _layouts(position: Array) -> Iterator[Candidate]:
    """Read a flat vector by parameter or by component, with at most one shared value at its end."""
    for used in (position, position[:-1]):
        for count in range(2, min(used.size, _MAX_COMPONENTS) + 1):
            if used.size % count == 0:
                yield Candidate((used.reshape(count, -1),), ("x",), is_declared=False)
            if used.size % count == 0 and count < used.size:
                yield Candidate((used.reshape(-1, count).T,), ("x",), is_declared=False)
