"""How the evidence and the posterior depend on the prior."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.data import defaults
from arviz_mcis.data.bayes_factor import BayesFactor
from arviz_mcis.data.container import take_draws
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import advice, failures
from arviz_mcis.entry.bayes_factor import bayes_factor
from arviz_mcis.entry.retarget import Start, for_model, make_request, read_start
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.stats.evidence import stored_evidence
from arviz_mcis.stats.selection import Coords, VarNames, iter_scalars, select
from arviz_mcis.weighting.changed.by_model import by_model
from arviz_mcis.weighting.changed.by_ratio import by_ratio, ratio_at
from arviz_mcis.weighting.changed.memory import Memory
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.changed.source import resampled_rows
from arviz_mcis.weighting.nulls.factor import NullTest
from arviz_mcis.weighting.nulls.hypothesis import read_null, with_values
from arviz_mcis.weighting.request import Request

#: Draws that show whether a ratio depends on the tested parameters alone, up to this rounding.
_PROBES = 32
_ROUNDING = 1e-7


def sensitivity(
    idata: IData,
    models: Mapping[Any, Any],
    *,
    null: Any = None,
    model: Any = None,
    var_names: VarNames = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    search: bool | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return the evidence and the posterior under each of several changed models, as one table.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted or a plain trace.
    models : dict
        Each value is what `retarget` takes as `model`, or as `log_ratio`. Numbers as keys, such as
        the prior's scale, give `plot_sensitivity` its axis.
    null : dict, trace or Evidence, optional
        Adds the Bayes factor against this null: one that `bayes_factor` takes, or the null model's
        own weighted trace or evidence.
    model : model, optional
        The model of `idata`. It is needed only where ratios meet a `null` that is a dict.
    var_names, coords : optional
        The scalars to summarise, as in `summary`. By default all.
    ci_prob : float, optional
        The probability of their equal-tailed intervals; by default ArviZ's.
    search, cores, executor, random_seed, progressbar
        As in `retarget`.

    Returns
    -------
    pandas.DataFrame
        One row for each model, in their order: `log_evidence` and its `mcse`; with `null`,
        `log_bf10` and `log_bf10_mcse`; whether the row is `reliable`; and `n_evaluations` at new
        points. Then for each scalar, such as `mu`: `mu_mean`, its `mu_mcse`, `mu_sd`, `mu_lower`
        and `mu_upper`. If ratios meet a trace with no evidence, `log_evidence` is NaN, and
        `log_evidence_change` and `log_evidence_change_mcse` compare it with the trace's model. With
        `null`, `reliable` speaks of the Bayes factor, in which an improper prior may cancel.

    Warns
    -----
    MCISWarning
        If a row is not reliable.

    Examples
    --------
    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> def make(scale):
    ...     return mcis.Target.from_likelihood(
    ...         lambda x: stats.norm.logpdf(1, x[:, 0], 0.3),
    ...         {"mu": stats.norm(0, scale)},
    ...         vectorized=True,
    ...     )
    >>> idata = mcis.reweight(mcis.sample(model=make(1), random_seed=1))
    >>> models = {scale: make(scale) for scale in (0.5, 1, 4)}
    >>> table = mcis.sensitivity(idata, models, null={"mu": 0}, random_seed=1)
    >>> table["log_bf10"].round().tolist()
    [3.0, 4.0, 3.0]
    """
    if not isinstance(models, Mapping) or hasattr(models, "attrs") or not models:
        raise InputTypeError(
            "`models` must be a dict of models or log ratios, such as {0.5: narrow, 2: wide}, got "
            f"{type(models).__name__ if models else 'an empty one'}."
        )
    prob = defaults.as_probability("ci_prob", ci_prob)
    request = make_request(search, cores, executor, random_seed, progressbar=False)
    sweep = _Sweep(idata, request, null, model)
    rows = []
    doubted: dict[Any, tuple[str, ...]] = {}
    with serial_blas(), progress("Changing the model", len(models), progressbar) as advance:
        for key, entry in models.items():
            try:
                changed, factor = sweep.visit(entry)
            except (InputError, InputTypeError) as error:
                raise type(error)(f"Model {key!r}: {error}") from error
            if doubts := _doubts(changed, factor):
                doubted[key] = doubts
            verdict = {"reliable": not doubts, "n_evaluations": changed.weights.n_evaluations}
            summaries = _summaries(changed, var_names, coords, prob)
            rows.append(_evidences(changed, factor) | verdict | summaries)
            advance(1)
    if doubted:
        first = next(iter(doubted))
        warn(f"The rows {list(doubted)} are not reliable. {first!r}: {advice(doubted[first])}")
    table = pd.DataFrame(rows, index=pd.Index(list(models), tupleize_cols=False))
    table.attrs["ci_prob"] = prob
    return table


class _Sweep:
    """Visits changed models of one trace. The arguments are as in `sensitivity`."""

    def __init__(self, idata: IData, request: Request, null: Any, model: Any) -> None:
        self._idata = idata
        self._start: Start = read_start(idata)
        self._request = request
        self._null = null
        self._model = model
        self._test = NullTest(null) if _is_hypothesis(null) else None
        self._null_evidence = None
        if null is not None and self._test is None:
            self._null_evidence = null if isinstance(null, Evidence) else stored_evidence(null)
        self._base_factor: BayesFactor | None = None
        self._memory = Memory()

    def visit(self, entry: Any) -> tuple[Changed, BayesFactor | None]:
        """Return the sample under a model or a ratio, and its Bayes factor if there is a null."""
        if not _is_ratio(entry):
            request = for_model(self._request, entry, self._start)
            changed = by_model(self._start.samples, request, self._memory)
            if self._test is not None:
                return changed, self._test.against(changed, request)
        else:
            changed = by_ratio(self._start.samples, self._start.groups, entry)
            if self._test is not None:
                return changed, self._moved_factor(changed, entry)
        return changed, self._against_evidence(changed)

    def _against_evidence(self, changed: Changed) -> BayesFactor | None:
        if (null := self._null_evidence) is None:
            return None
        if isinstance(own := changed.weights.evidence, str):
            raise InputError(own)
        doubts = tuple(text for each in (own, null) if not each.reliable for text in each.warnings)
        log_factor = own.log_evidence - null.log_evidence
        mcse = float(np.hypot(own.mcse, null.mcse))
        return BayesFactor(log_factor, mcse, own.reliable and null.reliable, doubts)

    def _moved_factor(self, changed: Changed, log_ratio: Any) -> BayesFactor:
        """Return the trace's own Bayes factor times a ratio that leaves the null model as it is."""
        request = self._request
        rows = resampled_rows(changed.sample.weight, _PROBES, request.rng)
        draws = take_draws(changed.draws, rows[None])
        elements = read_null(self._null, draws)
        fixed = with_values(draws, elements, [e.values(draws).mean() for e in elements])
        is_simple = callable(log_ratio) and elements[0].low == elements[0].high
        if not (is_simple and np.ptp(ratio_at(log_ratio, fixed)) < _ROUNDING):
            raise InputError(
                "With this `null`, a ratio must be a function of the tested parameters alone, and "
                "the null a point. Give whole models, or the null model's trace as `null`."
            )
        if self._base_factor is None:
            self._base_factor = bayes_factor(
                self._idata,
                self._null,
                model=self._model,
                search=request.search,
                cores=request.cores,
                executor=request.executor,
                random_seed=request.rng,
                progressbar=False,
            )
        base, change = self._base_factor, changed.change
        assert change is not None
        mcse = float(np.hypot(base.mcse, change.mcse))
        return BayesFactor(base.log_bf10 + change.log_ratio, mcse, base.reliable, base.warnings)


def _is_ratio(entry: Any) -> bool:
    """Whether `entry` is an array, or a function of the draws. A NumPyro model takes nothing."""
    if not callable(entry):
        return isinstance(entry, list) or hasattr(entry, "__array__")
    try:
        inspect.signature(entry).bind()
    except TypeError:
        return True
    return False


def _is_hypothesis(null: Any) -> bool:
    return isinstance(null, Mapping) and not hasattr(null, "attrs")


def _doubts(changed: Changed, factor: BayesFactor | None) -> tuple[str, ...]:
    doubts = failures(changed.weights.checks, "summaries")
    estimate = factor or changed.weights.evidence
    if isinstance(estimate, str) or estimate.reliable:
        return doubts
    return doubts + (estimate.warnings or ("An evidence is not reliable.",))


def _evidences(changed: Changed, factor: BayesFactor | None) -> dict[str, float]:
    evidence = changed.weights.evidence
    if isinstance(evidence, Evidence):
        columns = {"log_evidence": evidence.log_evidence, "mcse": evidence.mcse}
    else:
        assert changed.change is not None
        columns = {
            "log_evidence": np.nan,
            "mcse": np.nan,
            "log_evidence_change": changed.change.log_ratio,
            "log_evidence_change_mcse": changed.change.mcse,
        }
    if factor is not None:
        columns |= {"log_bf10": factor.log_bf10, "log_bf10_mcse": factor.mcse}
    return columns


def _summaries(
    changed: Changed, var_names: VarNames, coords: Coords, prob: float
) -> dict[str, float]:
    sample = changed.sample
    columns: dict[str, float] = {}
    with np.errstate(all="ignore"):
        for scalar in iter_scalars(select(sample.draws, var_names, coords=coords)):
            estimates = Estimates(scalar.values, sample.weight, sample.errors)
            lower, upper = estimates.distribution.quantile(np.array([1 - prob, 1 + prob]) / 2)
            values = {
                "mean": estimates.mean,
                "mcse": estimates.mcse_mean,
                "sd": estimates.sd,
                "lower": lower,
                "upper": upper,
            }
            columns |= {f"{scalar.label()}_{name}": float(x) for name, x in values.items()}
    return columns
