"""The model evidence, and what bears on its meaning."""

import html
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from arviz_mcis.data.outline import Outline

#: What people read in place of a method's name.
_METHODS = {
    "mcis": "recorded proposals",
    "single": "single weights on recorded proposals",
    "kde": "a density estimate of the proposals",
    "lais": "fresh points",
    "user": "your own weights",
    "ais": "annealed importance sampling",
    "amcs": "antithetic chains",
}


def sentences(text: str) -> list[str]:
    """Split a message into its sentences."""
    return re.split(r"(?<=\.) (?=[A-Z`])", text)


def without_repeats(messages: Iterable[str]) -> tuple[str, ...]:
    """Keep only the last copy of each sentence, so that a shared remedy follows all its causes."""
    split = [sentences(message) for message in messages]
    home = {sentence: index for index, parts in enumerate(split) for sentence in parts}
    kept = (
        " ".join(sentence for sentence in dict.fromkeys(parts) if home[sentence] == index)
        for index, parts in enumerate(split)
    )
    return tuple(filter(None, kept))


def as_html(message: str) -> str:
    """Escape a message, and set what stands in backticks as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", html.escape(message))


def result_html(headline: str, reliable: bool, warnings: Iterable[str], source: str = "") -> str:
    """Return the notebook form of an estimate. `headline` is HTML already."""
    verdict = "Reliable" if reliable else "<strong>NOT reliable</strong>"
    if source:
        verdict += f"; {as_html(source)}"
    items = "".join(f"<li>{as_html(text)}</li>" for text in without_repeats(warnings))
    bullets = f"<ul>{items}</ul>" if items else ""
    return f"<div><p><strong>{headline}</strong><br>{verdict}.</p>{bullets}</div>"


@dataclass(frozen=True)
class Evidence:
    """An estimate of the log marginal likelihood.

    Attributes
    ----------
    log_evidence : float
        Natural logarithm of the evidence.
    mcse : float
        Monte Carlo standard error of `log_evidence`.
    method : str
        The method that gave the estimate.
    reliable : bool
        Whether the weights are known to carry the evidence, and passed every check. If not, do
        not report the number.
    warnings : tuple of str
        Why the estimate is unreliable, and notes on what it includes.
    n_evaluations : int
        Target evaluations at new points that the method made; 0 when it recycled a recorded run.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> mcis.Evidence(-31.3113, 0.0042, "mcis").reliable
    True
    """

    log_evidence: float
    mcse: float
    method: str
    reliable: bool = True
    warnings: tuple[str, ...] = ()
    n_evaluations: int = 0

    def __str__(self) -> str:
        verdict = "" if self.reliable else ", NOT reliable"
        head = f"log evidence {self._estimate('+/-')} ({self._source()}{verdict})"
        return "\n- ".join([head, *without_repeats(self.warnings)])

    def _repr_html_(self) -> str:
        headline = f"Log evidence {self._estimate('&plusmn;')}"
        return result_html(headline, self.reliable, self.warnings, source=self._source())

    def _estimate(self, plus_minus: str) -> str:
        error = "" if math.isnan(self.mcse) else f" {plus_minus} {self.mcse:.2g}"
        return f"{self.log_evidence:.4f}{error}"

    def _source(self) -> str:
        cost = f", {self.n_evaluations} new evaluations" if self.n_evaluations else ""
        return f"from {_METHODS.get(self.method, self.method.replace('_', ' '))}{cost}"


@dataclass(frozen=True)
class Normalization:
    """Whether a model's prior integrates to one.

    Attributes
    ----------
    log_correction : float
        Added to the log of the integral of the model's density to give the log evidence.
    problems : tuple of str
        Reasons why the evidence has no meaning, each with its remedy.
    notes : tuple of str
        Corrections made, and constants that count.
    outline : Outline or None
        What the priors are, if the model tells.
    """

    log_correction: float = 0.0
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    outline: Outline | None = field(default=None, compare=False)
