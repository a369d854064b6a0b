"""Defaults, names and rounding of the installed ArviZ, which differ between 0.23 and 1.x."""

import importlib
import numbers
import re
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd

from arviz_mcis.data.container import USES_DATATREE
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_choice

#: ArviZ 0.23 takes the tail ESS at this quantile and its mirror image.
_TAIL_PROB = 0.95


def rc_param(name: str, default: Any) -> Any:
    """Return an entry of ``az.rcParams``, or `default` if this ArviZ has none of that name."""
    return az.rcParams.get(name, default)


def default_labeller() -> Any:
    """Return ArviZ's default labeller."""
    module = "arviz_base.labels" if USES_DATATREE else "arviz.labels"
    return importlib.import_module(module).BaseLabeller()


class Interval(NamedTuple):
    """A credible interval's probability, and its kind: "hdi" or "eti"."""

    prob: float
    kind: str


def as_probability(name: str, value: Any) -> float:
    """Return the probability of an interval; None stands for ArviZ's default."""
    if value is None:
        return float(az.rcParams["stats.ci_prob"])
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"`{name}` must be a probability in (0, 1], such as 0.9, got {value!r}.")
    return float(value)


def resolve_interval(ci_prob: Any = None, ci_kind: Any = None, hdi_prob: Any = None) -> Interval:
    """Return the interval asked for. `hdi_prob` is `ci_prob` with ``ci_kind="hdi"``."""
    check_choice("ci_kind", ci_kind, (None, "hdi", "eti"))
    if hdi_prob is None:
        kind = ci_kind or rc_param("stats.ci_kind", "hdi")
        return Interval(as_probability("ci_prob", ci_prob), kind)
    if ci_prob is not None or ci_kind == "eti":
        raise InputError('`hdi_prob` is short for `ci_prob` with `ci_kind="hdi"`. Pass only one.')
    return Interval(as_probability("hdi_prob", hdi_prob), "hdi")


def tail_probs() -> tuple[float, float]:
    """Return the two quantiles whose smaller ESS is the tail ESS."""
    prob = az.rcParams["stats.ci_prob"] if USES_DATATREE else _TAIL_PROB
    return min(prob, 1 - prob), max(prob, 1 - prob)


def bound_coord(kind: str) -> tuple[str, list[str]]:
    """Return the dim that holds the ends of an interval, and their labels."""
    if kind == "hdi" and not USES_DATATREE:
        return "hdi", ["lower", "higher"]
    return "ci_bound", ["lower", "upper"]


def mode_dim(name: str) -> str:
    """Return the dim that counts the modes of a variable."""
    return f"{name}_mode" if USES_DATATREE else "mode"


def interval_columns(interval: Interval) -> list[str]:
    """Return the summary's names for the ends of an interval."""
    prob, kind = interval
    if USES_DATATREE:
        return [f"{kind}{int(prob * 100)}_{end}" for end in ("lb", "ub")]
    tail = (1 - prob) / 2
    return [f"{kind}_{100 * end:g}%" for end in (tail, 1 - tail)]


def diagnostic_columns(focus: str) -> list[str]:
    """Return the summary's diagnostics for the "mean" or the "median", in ArviZ's order."""
    errors = ["mcse_mean", "mcse_sd"] if focus == "mean" else ["mcse_median"]
    sizes = ["ess_bulk" if focus == "mean" else "ess_median", "ess_tail", "r_hat"]
    return sizes + errors if USES_DATATREE else errors + sizes


def check_rounding(round_to: Any) -> None:
    """Refuse a `round_to` that `round_summary` does not know."""
    if isinstance(round_to, str):
        known = re.fullmatch(r"auto|[nN]one|[1-9]\d*g", round_to) is not None
    else:
        known = round_to is None or isinstance(round_to, numbers.Integral)
    if not known or isinstance(round_to, bool):
        raise InputError(
            f'Unknown round_to {round_to!r}. Choose from "auto", "none", a number of decimals, or '
            'significant digits such as "3g".'
        )


def round_summary(table: pd.DataFrame, round_to: Any) -> pd.DataFrame:
    """Round a summary as ``az.summary`` does."""
    if round_to is None:
        round_to = rc_param("stats.round_to", "auto") or "none"
    if round_to in ("none", "None"):
        return table
    if not isinstance(round_to, str):
        return table.round(round_to)
    if round_to != "auto":
        return table.map(lambda value: float(f"{value:.{round_to}}"))
    ours = [name for name in table if re.fullmatch("ess_gain|pareto_k|gain_.*", str(name))]
    if USES_DATATREE:
        return _with_display_digits(table, ours)
    decimals = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 2, **dict.fromkeys(ours, 2)}
    return table.round({name: decimals.get(name, 3) for name in table})


def _with_display_digits(table: pd.DataFrame, ours: list[str]) -> pd.DataFrame:
    """Keep the numbers whole and print the digits that their errors justify, as 1.x does."""
    if not table.index.is_unique:
        return table
    digits = az.rcParams["stats.round_to"]
    try:
        module = importlib.import_module("arviz_stats.summary")
        with np.errstate(all="ignore"):
            shown = module._build_fmt_map(table.drop(columns=ours), digits)
        shown |= {name: table[name].map("{:.2f}".format).to_dict() for name in ours}
        return module.SummaryDataFrame(table, fmt_map=shown)
    except (AttributeError, ImportError, KeyError, TypeError):
        # These names are private to ArviZ. Without them the same numbers print with more digits.
        return table
