"""One row of the table of checks, and the `Check` that it makes of a measured value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from math import nan
from typing import Any, Literal

from arviz_mcis.data.weights import Check


class Route(Enum):
    """How the user came by the points. It decides which remedies are open to them."""

    DEFAULT_SAMPLER = auto()
    CHOSEN_PROPOSAL = auto()
    OWN_SAMPLER = auto()
    PLAIN_TRACE = auto()
    OWN_WEIGHTS = auto()
    WEIGHTED_SAMPLER = auto()
    SLICED = auto()


@dataclass(frozen=True)
class Rule:
    """A check's name, threshold, meaning and advice.

    Every text is a template that may use ``{limit}``. Those of a verdict may also use ``{value}``
    and the keywords of the call. For other words under one name, use `dataclasses.replace`.

    Attributes
    ----------
    name : str
        The row of `diagnose`. A released name never changes.
    measures, when : str
        For the manual: what the value is, and when the check speaks up.
    ok, problem : str
        What was found, if the check passes and if it does not.
    remedy : str
        The next step, in one sentence. `diagnose` takes the last sentence of a failure for it.
    remedies : mapping
        A better next step for some routes.
    limit : float
        The main threshold.
    scope : {"all", "summaries", "evidence"}
        The results that a failure bears on.
    vouches : bool
        Whether passing shows that the weights carry the evidence. An evidence needs one such pass.
    footnote : bool
        Whether a note of this check goes into the evidence's `warnings`.
    """

    name: str
    measures: str
    when: str
    ok: str = ""
    problem: str = ""
    remedy: str = ""
    remedies: Mapping[Route, str] = field(default_factory=dict)
    limit: float = nan
    scope: Literal["all", "summaries", "evidence"] = "all"
    vouches: bool = False
    footnote: bool = False

    def passed(self, value: float = nan, **details: Any) -> Check:
        """Return the verdict that all is well."""
        return self._check("ok", value, self.ok, details)

    def noted(self, value: float = nan, **details: Any) -> Check:
        """Return the problem as a note, which leaves the result standing."""
        return self._check("note", value, f"{self.problem} {self.remedy}", details)

    def failed(self, value: float = nan, **details: Any) -> Check:
        """Return the problem as a failure."""
        return self._check("fail", value, f"{self.problem} {self.remedy}", details)

    def require(self, passes: Any, value: float, **details: Any) -> Check:
        """Pass or fail. State `passes` as the good case, so that a NaN in it fails."""
        return self.passed(value, **details) if passes else self.failed(value, **details)

    def find(self, checks: Iterable[Check]) -> Check | None:
        """Return this rule's check, if it is among `checks`."""
        return next((check for check in checks if check.name == self.name), None)

    def failed_in(self, checks: Iterable[Check]) -> bool:
        """Whether this rule's check is among `checks`, and failed."""
        return any(check.name == self.name and check.verdict == "fail" for check in checks)

    def _check(
        self, verdict: Literal["ok", "note", "fail"], value: float, text: str, details: dict
    ) -> Check:
        advice = text.format(value=value, limit=self.limit, **details).strip()
        return Check(self.name, float(value), verdict, advice, self.scope)
