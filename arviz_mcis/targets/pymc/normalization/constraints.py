"""Find regions of the prior that a Potential or an invalid parameter rules out.

Each term of the log density is evaluated at draws from the prior. Where one is not finite, the
cause decides: an invalid parameter or a cut loses prior mass, but overflow, or data outside the
support, only make the likelihood 0.
"""

from collections.abc import Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.normalization import causes
from arviz_mcis.targets.pymc.normalization.finding import Finding
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.program import is_black_box, operations
from arviz_mcis.targets.pymc.rewrites import opened, quietly
from arviz_mcis.targets.pymc.rows import RowFunction

#: The share of the prior that may be ruled out. The log evidence is then off by as much.
_TOLERATED = 0.002
#: Failing draws whose cause is looked for. More find a rare cause among many overflows.
_EXAMINED = 500

_INVALID = (
    "The parameters of `{name}` are invalid for {share} of the prior, which so integrates to less "
    "than 1. Give them priors on their valid range, such as a HalfNormal for a scale."
)
_TRUNCATES = (
    "The Potential `{name}` rules out {share} of the prior, which so integrates to less than 1. "
    "State the constraint with `pm.Truncated`, bounded priors or the `ordered` transform."
)
_HIDDEN = (
    "The log density of `{name}` is not finite for {share} of the prior, and the check cannot see "
    "the cause inside a loop or an inner graph. Give its parameters priors on their valid range."
)
_OVERFLOWS = (
    "The log density of `{name}` is not finite for {share} of the prior, which was taken for "
    "overflow. If its parameters are invalid there, the evidence is too low."
)
_BLACK_BOX = (
    "The check of the prior does not run the black-box Op behind `{name}`. If that rules out some "
    "parameters, the prior integrates to less than 1 and the evidence is too low."
)


def excluded_regions(probes: Probes, draws: Array | None, total: RowFunction) -> list[Finding]:
    """Return what each term of the log density rules out.

    Parameters
    ----------
    probes : Probes
    draws : (n, d) array or None
        From the prior. Without them the probes are tried, and any invalid one is a problem.
    total : RowFunction
        The whole log density, which clears most models without a graph being built.
    """
    graph = probes.graph
    points = probes.points if draws is None else draws
    size = len(points)
    if not total.black_box and not graph.potentials:
        points = points[~np.isfinite(total(points)[0])]
    if len(points) <= _TOLERATED * size:
        return []
    findings = []
    terms = [_Term(name, probes) for name in graph.terms]
    values = _evaluate([term.stand_in() for term in terms], probes, points)
    for term, value in zip(terms, values, strict=True):
        if term.black_box:
            findings.append(Finding(note=_BLACK_BOX.format(name=term.name)))
        failed = ~(value > (causes.FORBIDDEN if term.is_potential else -np.inf))
        if (share := failed.sum() / size) > _TOLERATED:
            rows = np.flatnonzero(failed)[:_EXAMINED]
            findings.append(term.judge(points[rows], value[rows], share, draws is not None))
        elif draws is None and term.cuts:
            findings.append(
                Finding(problem=_TRUNCATES.format(name=term.name, share="perhaps some"))
            )
    return findings


class _Term:
    """One term of the log density, with the tests of it that need no black box."""

    def __init__(self, name: str, probes: Probes) -> None:
        self.name = name
        self._probes = probes
        with quietly():
            [self._raw] = opened([probes.graph.raw_terms[name]])
        self.black_box = any(map(is_black_box, operations([probes.graph.terms[name]])))
        self.is_potential = any(name == potential.name for potential in probes.graph.potentials)
        self.cuts = self._usable(causes.cuts(self._raw, probes)) if self.is_potential else []

    def _usable(self, tests: Iterable[Variable]) -> list[Variable]:
        return [
            test
            for test in tests
            if self._probes.varies([test]) and not any(map(is_black_box, operations([test])))
        ]

    def stand_in(self) -> Variable:
        """Return the term, or if it has a black box, -inf where it fails for another reason."""
        if not self.black_box:
            return self._raw.sum()
        failures = self._usable(~condition for condition in causes.conditions(self._raw))
        return pt.switch(_any(failures + self.cuts), -np.inf, 0)

    def judge(self, points: Array, values: Array, share: float, are_draws: bool) -> Finding:
        """Tell why the term has the `values` at `points`, which stand for `share` of the prior."""
        groups = (
            causes.invalid_parameters(self._raw),
            causes.undefined_functions(self._raw),
            causes.overflowing_loops(self._raw),
        )
        tests = [_any(self.cuts), *(_any(self._usable(group)) for group in groups)]
        cut, invalid, undefined, overflows = _evaluate(tests, self._probes, points)
        infinite = ~np.isfinite(values)
        suspects = [
            (_TRUNCATES, cut),
            (_INVALID, (invalid & infinite) | (undefined & np.isnan(values))),
        ]
        if are_draws:  # The probes lie so far out that they overflow in any model.
            if causes.loops(self._raw):
                suspects.append((_HIDDEN, infinite & ~overflows))
            if self.is_potential and not causes.may_overflow(self._raw, self._probes):
                suspects.append((_TRUNCATES, infinite))
            suspects.append((_OVERFLOWS, infinite if self.is_potential else np.isnan(values)))
        for text, hits in suspects:
            if (part := share * hits.mean()) > _TOLERATED:
                message = text.format(name=self.name, share=f"{part:.1%}" if are_draws else "some")
                return Finding(note=message) if text is _OVERFLOWS else Finding(problem=message)
        return Finding()


def _any(tests: list[Variable]) -> Variable:
    return pt.any([np.False_, *map(pt.any, tests)])


def _evaluate(graphs: list[Variable], probes: Probes, points: Array) -> list[Array]:
    graph = probes.graph
    return RowFunction(graph.point, graph.of_point(graphs), graph.example)(points)
