"""Names and numbers as they appear in a plot."""

import textwrap
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from arviz_mcis.data.defaults import Interval
from arviz_mcis.errors import require


class Markup(str):
    """A label whose dollar signs the user wrote for the plot, and so stand for mathtext."""


def as_label(text: str, names: Iterable[Any]) -> str:
    """Return a labeller's `text`, marked as markup unless its dollar signs come from `names`."""
    typed = any("$" in str(name) and str(name) in text for name in names)
    return text if typed else typeset(text)


def typeset(text: str) -> str:
    """Return a label that the user wrote for the plot, as markup if it is valid mathtext."""
    if "$" not in text:
        return text
    style = require("matplotlib", "plots").rcParams
    parser = require("matplotlib.mathtext", "plots").MathTextParser("path")
    try:
        for line in () if style["text.usetex"] else text.split("\n"):
            if require("matplotlib.cbook", "plots").is_math_text(line):
                parser.parse(line)
    except ValueError:
        return text
    return Markup(text)


def model_label(name: Any, labeller: Any) -> str:
    """Return the label of a model."""
    text = getattr(labeller, "model_name_to_str", str)(name)  # ArviZ 1.x does not label models.
    return as_label(str(text), [name])


def wrapped(label: str, letters: int) -> str:
    """Return `label` with its long lines broken. Mathtext is left whole."""
    if isinstance(label, Markup):
        return label
    lines = label.split("\n")
    return "\n".join(
        textwrap.fill(line, letters) if len(line) > letters else line for line in lines
    )


def font_size(scale: float = 1.0) -> float:
    """Return `scale` times the size of the style's tick labels or text, whichever is larger."""
    fonts, style = require("matplotlib.font_manager", "plots"), require("matplotlib", "plots")
    sizes = style.rcParams["font.size"], style.rcParams["xtick.labelsize"]
    return scale * float(
        max(fonts.FontProperties(size=size).get_size_in_points() for size in sizes)
    )


def as_typed(label: str) -> dict[str, Any]:
    """Return the text properties under which `label` shows as it was typed."""
    if isinstance(label, Markup):
        return {}
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    if not label.isascii():
        families = list(require("matplotlib", "plots").rcParams["font.family"])
        for letter in sorted(set(label)):
            if not letter.isascii():
                families += _fallback(letter, tuple(families))
        properties["fontfamily"] = families
    return properties


@cache
def _fallback(letter: str, families: tuple[str, ...]) -> tuple[str, ...]:
    """Return an installed font family that has `letter`, if none of `families` does."""
    fonts = require("matplotlib.font_manager", "plots")
    installed = sorted({font.name for font in fonts.fontManager.ttflist})
    for family in (*families, "DejaVu Sans", *installed):
        if "last resort" in family.lower():  # It has a box for every letter.
            continue
        font = fonts.get_font(fonts.findfont(fonts.FontProperties(family=[family])))
        if font.get_char_index(ord(letter)):
            return () if family in families else (family,)
    return ()


def number(value: float, scale: float, digits: int = 2) -> str:
    """Return `value` to the decimal place at which `scale` has `digits` significant digits."""
    if not (np.isfinite(value) and 0 < scale < np.inf):
        return f"{value:.6g}"
    decimals = digits - 1 - int(np.floor(np.log10(scale)))
    value = round(float(value), decimals) + 0.0
    if value == 0 and decimals > 6:
        return "0"
    if decimals > 6 or decimals < -5:
        significant = int(np.floor(np.log10(abs(value) or 1.0))) + decimals + 1
        return f"{value:.{max(significant, 1)}g}"
    return f"{value:.{max(decimals, 0)}f}"


def interval_name(interval: Interval) -> str:
    """Return a name such as ``94% HDI``."""
    return f"{100 * interval.prob:.6g}% {interval.kind.upper()}"
