"""Read a trace's variables as the columns of a plain function's argument."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import numeric_rows
from arviz_mcis.errors import InputError, MCISError, warn

#: Whole numbers beyond this may be continuous values that were stored with few digits.
_LARGEST_COUNT = 1e5
#: A value is discrete if it has at most so many levels, and each is shared by many distinct draws.
_MAX_LEVELS = 20
_DRAWS_A_LEVEL = 10
#: Draws that rank the orders of the variables, and that confirm the best. Each costs an evaluation.
_RANKING_DRAWS = 4
_CONFIRMING_DRAWS = 64
#: Standard errors by which another order must fit better.
_SIGNIFICANT = 3
#: Up to so many variables every order is tried. Beyond, two at a time are swapped.
_ALL_ORDERS = 5


def read_columns(
    posterior: xr.Dataset, names: Sequence[str], dim: int, log_density: Callable[[Array], Array]
) -> Array:
    """Return the draws ``(chain, draw, dim)`` of the variables `names`.

    If the trace has none of them, all its variables are taken, in the order that fits
    `log_density`, a function of ``(n, dim)``.
    """
    present = [str(name) for name in posterior.data_vars]
    is_named = set(names) <= set(present)
    if not is_named and set(names) & set(present):
        raise InputError(
            f"The target's variables are {list(names)}, but the trace has {present}. Make "
            "`var_names` match the trace."
        )
    rows = {name: numeric_rows(posterior[name]) for name in (names if is_named else present)}
    if (count := sum(map(len, rows.values()))) != dim:
        raise InputError(
            f"The target has {dim} dimensions, but the trace's variables {list(rows)} hold "
            f"{count} values. Name the parameters with `var_names`, or drop the others."
        )
    refuse_discrete(rows)
    return _stacked(rows, list(rows) if is_named else _order(rows, log_density))


def _stacked(rows: dict[str, Array], order: Iterable[str]) -> Array:
    values = np.concatenate([rows[name] for name in order])
    return np.ascontiguousarray(np.moveaxis(values, 0, -1), dtype=np.float64)


def refuse_discrete(rows: dict[str, Array]) -> None:
    """Refuse a discrete parameter: its evidence is a sum, and ours is an integral."""
    levels = {name: [np.unique(row) for row in values] for name, values in rows.items()}
    distinct_draws = max(len(each) for variable in levels.values() for each in variable)
    for name, variable in levels.items():
        for values in variable:
            counts = values.dtype.kind in "biu" or (
                (values == np.round(values)).all() and np.abs(values).max() < _LARGEST_COUNT
            )
            few = len(values) <= min(_MAX_LEVELS, distinct_draws / _DRAWS_A_LEVEL)
            if len(values) > 1 and (counts or few):
                raise InputError(
                    f"`{name}` is discrete: it takes only values such as {values[:3].tolist()}. "
                    "Weights and the evidence need continuous parameters. Sum it out of the log "
                    "density, and drop it from the trace."
                )


def _order(rows: dict[str, Array], log_density: Callable[[Array], Array]) -> list[str]:
    """Return the trace's order of its variables, unless a file has sorted them.

    No order gives posterior draws a higher mean log density than the true one.
    """
    given = list(rows)
    if len(given) == 1 or given != sorted(given):
        return given
    if numbered := _numbered(given):
        return numbered

    def heights(order: Sequence[str], count: int) -> Array:
        draws = np.concatenate(_stacked(rows, order))
        try:
            with np.errstate(all="ignore"):
                values = log_density(draws[np.linspace(0, len(draws) - 1, count).astype(int)])
        except MCISError:
            raise
        except (ArithmeticError, ValueError):  # The wrong order left the function's domain.
            values = np.full(count, np.nan)
        return np.fmax(values, np.finfo(np.float32).min)

    best = given
    tried: dict[tuple[str, ...], float] = {}
    while untried := [order for order in _rivals(best) if order not in tried]:
        tried |= {order: heights(order, _RANKING_DRAWS).mean() for order in untried}
        best = list(max(tried, key=lambda order: tried[order]))
    if best == given:
        return given
    gain = heights(best, _CONFIRMING_DRAWS) - heights(given, _CONFIRMING_DRAWS)
    if not gain.mean() > _SIGNIFICANT * gain.std() / np.sqrt(gain.size):
        return given
    warn(
        f"The trace's variables are sorted by name, and fit the target in the order {best}, which "
        "is used. Give the `Target` its `var_names` to be sure."
    )
    return best


def _numbered(names: list[str]) -> list[str] | None:
    """Return names such as ``var_0`` to ``var_10`` by their numbers, and None for other names."""
    matches = [re.fullmatch(r"var_(\d+)", name) for name in names]
    numbers = {match[0]: int(match[1]) for match in matches if match}
    return sorted(numbers, key=lambda name: numbers[name]) if all(matches) else None


def _rivals(order: list[str]) -> list[tuple[str, ...]]:
    """Return `order` and the orders that it must beat."""
    if len(order) <= _ALL_ORDERS:
        return list(itertools.permutations(order))
    swaps = [{a: b, b: a} for a, b in itertools.combinations(order, 2)]
    return [tuple(swap.get(name, name) for name in order) for swap in [{}, *swaps]]
