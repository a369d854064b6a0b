"""Every check of a result, under one verdict and one next step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from arviz_mcis.aliases import IData
from arviz_mcis.checks.origin import ORIGIN
from arviz_mcis.checks.result import EQUAL_WEIGHTS, EVIDENCE, variable_rule
from arviz_mcis.checks.run import CHAIN_ESS, R_HAT
from arviz_mcis.checks.table import by_cause, current_checks
from arviz_mcis.checks.weights import EDGE, KISH_ESS, MAX_WEIGHT, PARETO_K
from arviz_mcis.core.pareto import k_limit
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.evidence import Evidence, sentences
from arviz_mcis.data.weights import (
    Check,
    WeightedSample,
    Weights,
    advice,
    failures,
    read_weighted,
    read_weights,
)
from arviz_mcis.stats.arguments import diagnose_arguments
from arviz_mcis.stats.diagnosis import Layout, as_table
from arviz_mcis.stats.groups import in_group, unweighted_group
from arviz_mcis.stats.reading import select_draws
from arviz_mcis.stats.scalar_checks import iter_checks
from arviz_mcis.stats.selection import Coords, VarNames

#: By whether the summaries passed, and whether the evidence did (None if there is none).
_VERDICTS = {
    (True, True): "The summaries and the evidence passed their checks.",
    (True, False): "Do not report the evidence. The summaries passed their checks.",
    (True, None): "The summaries passed their checks. There is no evidence.",
    (False, True): "Do not report the summaries. The evidence passed its checks.",
    (False, False): "Do not report the summaries or the evidence.",
    (False, None): "Do not report the summaries. There is no evidence.",
}


@diagnose_arguments
def diagnose(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    *,
    group: str = "posterior",
) -> pd.DataFrame:
    """Say whether a weighted trace can be reported, what to do next, and how each check went.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `reweight`, `from_weights` or a weighted sampler.
    var_names, filter_vars, coords, group : optional
        The variables whose own Pareto k is listed, as in `summary`. Each gets one row, for its
        worst element.

    Returns
    -------
    pandas.DataFrame
        A row for each check, with its `value`, a `verdict` ("ok", "note" or "fail") and `advice`.
        The checks of weights that ``method="auto"`` set aside start with that method's name.
        Printed or in a notebook, it opens with the verdict, the next step and the failures.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, initial_point=[0.0, 0.0])
    >>> idata = mcis.reweight(mcis.sample(1000, model=target, tune=500, random_seed=1))
    >>> mcis.diagnose(idata).loc["pareto_k", "verdict"]
    'ok'
    """
    sample = read_weighted(idata)
    own, evidence = _own_checks(sample.weights)
    aside = _set_aside(idata, own)
    groups = to_groups(idata)
    sample = unweighted_group(groups, group) or in_group(sample, groups, group)
    draws = select_draws(sample, var_names, filter_vars, coords)
    with np.errstate(all="ignore"):
        variables = list(_variable_checks(replace(sample, draws=draws, chain=None)))

    rows = {check.name: check for check in own} | aside
    rows |= {check.name: check for check in (*_evidence_checks(evidence), *variables)}
    verdict, step = _conclusion(own, list(aside.values()), variables, evidence)
    unused = [check.name for check in own if check.advice == EQUAL_WEIGHTS]
    short_names = {key: check.name for key, check in aside.items()}
    return as_table(rows, Layout(verdict, step, short_names, unused))


def _own_checks(weights: Weights) -> tuple[list[Check], Evidence | None]:
    """Return the checks of the weights in use, and the evidence if they are meant to give one."""
    checks = list(current_checks(weights))
    evidence = weights.evidence if isinstance(weights.evidence, Evidence) else None
    if weights.source == "posterior" and np.ptp(weights.log_weight) == 0:
        idle = {rule.name for rule in (PARETO_K, KISH_ESS, MAX_WEIGHT, EDGE)}
        checks = [
            replace(c, advice=EQUAL_WEIGHTS) if c.name in idle and c.verdict == "ok" else c
            for c in checks
        ]
    # A user's own weights often carry no evidence, which is no fault of theirs.
    is_unclaimed = ORIGIN.find(checks) is None or ORIGIN.failed_in(checks)
    if evidence and evidence.method == "user" and not evidence.reliable and is_unclaimed:
        return [
            replace(c, verdict="note") if (c.verdict, c.scope) == ("fail", "evidence") else c
            for c in checks
        ], None
    return checks, evidence


def _set_aside(idata: IData, own: list[Check]) -> dict[str, Check]:
    """Return the checks of the weights that were not used, by the name of their row."""
    if fmt.SET_ASIDE not in to_groups(idata):
        return {}
    aside = read_weights(idata, fmt.SET_ASIDE)
    return {
        f"{aside.method}: {check.name}": check
        for check in aside.checks
        if check not in own and check.name not in (R_HAT.name, CHAIN_ESS.name)
    }


def _evidence_checks(evidence: Evidence | None) -> list[Check]:
    if evidence is None:
        return []
    if evidence.reliable and not evidence.warnings:
        return [EVIDENCE.passed(evidence.log_evidence)]
    verdict = EVIDENCE.noted if evidence.reliable else EVIDENCE.failed
    lead = () if evidence.reliable else ("The log evidence is not reliable.",)
    return [verdict(evidence.log_evidence, warnings=advice((*lead, *evidence.warnings)))]


def _variable_checks(sample: WeightedSample) -> Iterator[Check]:
    limit = k_limit(sample.weight.size)
    for name in sample.draws.data_vars:
        rows = iter_checks(replace(sample, draws=sample.draws[[name]]))
        found = [(row.pareto_k, row.scalar.label()) for row in rows]
        k, label = max((pair for pair in found if not np.isnan(pair[0])), default=(np.nan, name))
        yield variable_rule(name).require(not k > limit, k, label=label)


def _conclusion(
    own: list[Check], aside: list[Check], variables: list[Check], evidence: Evidence | None
) -> tuple[str, str]:
    """Return the verdict, and the remedy of the failure that lies closest to the cause."""
    doubts = failures(tuple(by_cause(own)), "summaries")
    verdict = _VERDICTS[not doubts, None if evidence is None else evidence.reliable]
    if not doubts and (heavy := failures(tuple(variables), "summaries")):
        verdict += f" But the mean and sd of {len(heavy)} of the variables cannot be trusted."
    if not doubts and evidence is not None and not evidence.reliable:
        doubts = failures(tuple(by_cause(own + aside)), "evidence") or evidence.warnings[-1:]
    doubts = doubts or failures(tuple(variables), "summaries")
    return verdict, sentences(doubts[0])[-1] if doubts else ""
