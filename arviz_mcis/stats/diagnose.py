"""Every check of a result, with its verdict and the next step."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from arviz_mcis.aliases import IData
from arviz_mcis.core.pareto import k_limit
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Check, WeightedSample, read_weighted
from arviz_mcis.stats.reading import current_checks
from arviz_mcis.stats.scalar_checks import iter_checks
from arviz_mcis.stats.selection import Coords, VarNames, select


class _Report(pd.DataFrame):
    """A table that prints its advice in full."""

    def __repr__(self) -> str:
        if list(self.columns) != ["value", "verdict", "advice"]:
            return str(super().__repr__())
        width = max((len(str(name)) for name in self.index), default=0)
        lines = [f"{'':{width}}  {'value':>9}  verdict  advice"]
        for name, value, verdict, advice in self.itertuples():
            number = (
                ""
                if np.isnan(value)
                else f"{value:.0f}"
                if 99 < abs(value) < 1e8
                else f"{value:.3g}"
            )
            head = f"{name:{width}}  {number:>9}  {verdict:7}  "
            text = textwrap.wrap(advice, max(100 - len(head), 40))
            lines.append(head + ("\n" + " " * len(head)).join(text))
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_colwidth", None, "display.max_rows", None):
            html: str | None = super()._repr_html_()
        return html


def diagnose(
    idata: IData, var_names: VarNames = None, filter_vars: str | None = None, coords: Coords = None
) -> pd.DataFrame:
    """List every check of a weighted trace, with a verdict and the next step.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `reweight`, `from_weights` or a weighted sampler.
    var_names, filter_vars, coords : optional
        The variables whose own Pareto k is listed, as in `summary`. Each gets one row, for its
        worst element.

    Returns
    -------
    pandas.DataFrame
        A row for each check, with its `value`, a `verdict` ("ok", "note" or "fail") and `advice`.
        The checks of weights that ``method="auto"`` set aside start with that method's name.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, initial_point=[0.0, 0.0])
    >>> idata = mcis.reweight(mcis.sample(1000, model=target, tune=500, random_seed=1))
    >>> mcis.diagnose(idata).loc["pareto_k", "verdict"]
    'ok'
    """
    sample = read_weighted(idata)
    checks = list(current_checks(sample.weights))
    if fmt.SET_ASIDE in to_groups(idata):
        aside = read_weighted(idata, fmt.SET_ASIDE).weights
        checks += [
            replace(check, name=f"{aside.method}: {check.name}")
            for check in aside.checks
            if check not in checks and check.name not in ("r_hat", "chain_ess")
        ]
    evidence = sample.weights.evidence
    # A user's own weights often carry no evidence, which is no fault of theirs.
    if isinstance(evidence, Evidence) and (evidence.reliable or evidence.method != "user"):
        advice = " ".join(evidence.warnings) or "The log evidence passed every check."
        verdict = "fail" if not evidence.reliable else "note" if evidence.warnings else "ok"
        checks.append(Check("evidence", evidence.log_evidence, verdict, advice))  # type: ignore[arg-type]
    draws = select(sample.draws, var_names, filter_vars, coords)
    with np.errstate(all="ignore"):
        checks += _variable_checks(replace(sample, draws=draws, chain=None))
    rows = [(float(check.value), check.verdict, check.advice) for check in checks]
    index = pd.Index([check.name for check in checks], name="check")
    return _Report(rows, index=index, columns=["value", "verdict", "advice"])


def _variable_checks(sample: WeightedSample) -> Iterator[Check]:
    limit = k_limit(sample.weight.size)
    for name in sample.draws.data_vars:
        rows = iter_checks(replace(sample, draws=sample.draws[[name]]))
        found = [(row.pareto_k, row.scalar.label()) for row in rows]
        k, label = max((pair for pair in found if not np.isnan(pair[0])), default=(np.nan, name))
        if k > limit:
            advice = (
                f"The mean and sd of {label} rest on a few far points, and may not exist. Report "
                "its quantiles or intervals instead."
            )
            yield Check(f"pareto_k: {name}", k, "fail", advice)
        else:
            yield Check(f"pareto_k: {name}", k, "ok", "Its mean rests on many points.")
