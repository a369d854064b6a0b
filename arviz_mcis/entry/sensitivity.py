"""How the evidence and the posterior depend on the prior."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.checks.rounding import ROUNDING
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.data import defaults
from arviz_mcis.data.bayes_factor import BayesFactor
from arviz_mcis.data.container import from_groups, take_draws
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import advice, failures
from arviz_mcis.entry.bayes_factor import factor_of
from arviz_mcis.entry.match import match
from arviz_mcis.entry.null_model import integrate_null
from arviz_mcis.entry.retarget import Start, for_model, make_request, read_start
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.stats.comparable import (
    Fitted,
    added_terms,
    hidden_constants,
    other_data,
    other_priors,
)
from arviz_mcis.stats.evidence import stored_evidence
from arviz_mcis.stats.noted import with_notes
from arviz_mcis.stats.reading import select_draws
from arviz_mcis.stats.selection import Coords, VarNames, iter_scalars, select
from arviz_mcis.validation import as_floats
from arviz_mcis.weighting.changed.by_model import by_model
from arviz_mcis.weighting.changed.by_ratio import by_ratio, ratio_at
from arviz_mcis.weighting.changed.memory import Memory
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.changed.source import resampled_rows
from arviz_mcis.weighting.nulls.factor import NullTest
from arviz_mcis.weighting.nulls.hypothesis import read_null, with_values
from arviz_mcis.weighting.power import PowerScaling, hierarchy_notes
from arviz_mcis.weighting.request import Request

#: Draws that show whether a ratio depends on the tested parameters alone, up to this rounding.
_PROBES = 32
_ROUNDING = 1e-7
_PRIOR_RATIO = (
    "A ratio is taken for a change of the prior, so the null keeps the trace's data and "
    "likelihood. If it changes those, its Bayes factor is wrong: pass a whole model."
)


def sensitivity(
    idata: IData,
    models: Mapping[Any, Any] | None = None,
    *,
    prior_powers: Sequence[float] | None = None,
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
    prior_powers : sequence of float, optional
        In place of `models`: powers to which the prior of `model` is raised, on the scale of its
        variables. It is the prior of all free variables as they were sampled, so of Bambi's centred
        intercept. A power of a prior is not normalised, and the rows have no evidence.
    null : dict, trace or Evidence, optional
        Adds the Bayes factor against this null: one that `bayes_factor` takes, or the null model's
        own weighted trace or evidence. A row whose data are not that trace's is not reliable.
    model : model, optional
        The model of `idata`. It is needed for `prior_powers`, and where ratios meet a `null` that
        is a dict.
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
        ``attrs["notes"]``, printed beneath the table, says what the evidences assume.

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

    A stronger prior pulls the mean towards zero.

    >>> table = mcis.sensitivity(idata, prior_powers=[0.5, 2], model=make(1))
    >>> table["mu_mean"].round(2).tolist()
    [0.96, 0.85]
    """
    models = _entries(models, prior_powers, null)
    prob = defaults.as_probability("ci_prob", ci_prob)
    request = make_request(search, cores, executor, random_seed, progressbar=False)
    sweep = _Sweep(idata, request, null, model)
    rows = []
    doubted: dict[Any, tuple[str, ...]] = {}
    with serial_blas(), progress("Changing the model", len(models), progressbar) as advance:
        entries = {}
        for key, entry in models.items():
            with _naming(key):
                entries[key] = sweep.prepare(entry, var_names, coords)
        for key, entry in entries.items():
            with _naming(key):
                changed, factor = sweep.visit(entry)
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
    return with_notes(table, sweep.notes.values())


@contextmanager
def _naming(key: Any) -> Iterator[None]:
    """Say in an error which model it is about."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        kind = InputTypeError if isinstance(error, InputTypeError) else InputError
        raise kind(f"Model {key!r}: {error}") from error


class _Power(float):
    """A power of the prior, as one of the changed models."""


def _entries(models: Any, prior_powers: Any, null: Any) -> Mapping[Any, Any]:
    """Return the changed models by the keys of their rows."""
    if prior_powers is None:
        if not isinstance(models, Mapping) or hasattr(models, "attrs") or not models:
            given = "an empty one" if isinstance(models, dict) else type(models).__name__
            raise InputTypeError(
                "`models` must be a dict of models or log ratios, such as {0.5: narrow, 2: wide}, "
                f"got {given}. For powers of the prior, pass `prior_powers`."
            )
        return models
    if models is not None or null is not None:
        raise InputError(
            "`prior_powers` takes the place of `models`, and gives no evidence to set against a "
            "`null`. Leave those out, or pass whole models."
        )
    powers = as_floats("prior_powers", prior_powers).ravel()
    if not powers.size or not ((powers > 0) & np.isfinite(powers)).all():
        raise InputError(f"`prior_powers` must be positive, such as [0.8, 1, 1.25], got {powers}.")
    return {power: _Power(power) for power in powers.tolist()}


class _Sweep:
    """Visits changed models of one trace. The arguments are as in `sensitivity`.

    Attributes
    ----------
    notes : dict
        What the rows so far assume, with one text for each topic.
    """

    def __init__(self, idata: IData, request: Request, null: Any, model: Any) -> None:
        self._start: Start = read_start(idata)
        self._fitted = Fitted.of(from_groups(self._start.groups))
        self._request = request
        self._null = null
        self._model = None if model is None else match(self._start.groups, model)
        self._test = NullTest(integrate_null, null) if _is_hypothesis(null) else None
        self._null_evidence = None
        if null is not None and self._test is None:
            self._null_evidence = null if isinstance(null, Evidence) else stored_evidence(null)
        self._base_factor: BayesFactor | None = None
        self._memory = Memory()
        self.notes: dict[Any, str] = {}

    @cached_property
    def _own_request(self) -> Request:
        """The request for the trace's own model, which may be the one in context."""
        model = match(self._start.groups, None) if self._model is None else self._model
        return self._request_for(model)

    @cached_property
    def _power_scaling(self) -> PowerScaling:
        density = self._own_request.density
        self._note(*hierarchy_notes(density))
        return PowerScaling(self._start.samples, density)

    def _request_for(self, model: Any) -> Request:
        request = for_model(self._request, model, self._start)
        self._note(*request.density.normalization().notes)
        return request

    def prepare(self, entry: Any, var_names: VarNames, coords: Coords) -> Any:
        """Refuse, before any row is computed, what would fail later. A model becomes a request."""
        draws = self._start.samples[0].draws
        if _is_ratio(entry):
            self._note(added_terms("The trace's model", self._fitted))
            self._note(None if self._null is None else _PRIOR_RATIO)
        elif not isinstance(entry, _Power):
            entry = self._request_for(entry)
            density = entry.density
            with np.errstate(all="ignore"):
                origin = np.zeros((1, 1, density.dim))
                draws = density.to_dataset(origin, np.zeros((1, 1, density.output_size)))
            if other_data("", Fitted.of_model(density), self._fitted):
                self._note("Some models have other data than the trace, and their rows use those.")
        select(draws, var_names, coords=coords)
        if self._test is not None:
            read_null(self._null, draws)
        return entry

    def _note(self, *texts: str | None) -> None:
        self.notes |= {text: text for text in texts if text}

    def visit(self, entry: Any) -> tuple[Changed, BayesFactor | None]:
        """Return the sample under a prepared entry, and its Bayes factor if there is a null."""
        if isinstance(entry, _Power):
            return self._power_scaling.at(entry), None
        if isinstance(entry, Request):
            changed = by_model(self._start.samples, entry, self._memory)
            if self._test is not None:
                return changed, self._test.against(changed, entry)
            return changed, self._against_evidence(changed, Fitted.of_model(entry.density))
        changed = by_ratio(self._start.samples, self._start.groups, entry)
        if self._test is not None:
            return changed, self._moved_factor(changed, entry)
        return changed, self._against_evidence(changed, self._fitted)

    def _against_evidence(self, changed: Changed, fitted: Fitted) -> BayesFactor | None:
        """Return the Bayes factor against the null's own fit, for the model that was `fitted`."""
        if (null := self._null_evidence) is None:
            return None
        if isinstance(own := changed.weights.evidence, str):
            raise InputError(own)
        doubts = tuple(text for each in (own, null) if not each.reliable for text in each.warnings)
        pair = fitted, Fitted.of(self._null)
        mismatch = other_data("this model and of `null`", *pair)
        doubts += (mismatch,) if mismatch else ()
        for check in (other_priors, hidden_constants):
            if text := check("of a row and of `null`", *pair):
                self.notes.setdefault(check, text)
        log_factor = own.log_evidence - null.log_evidence
        mcse = float(np.hypot(own.mcse, null.mcse))
        reliable = own.reliable and null.reliable and not mismatch
        return BayesFactor(log_factor, mcse, reliable, doubts)

    def _moved_factor(self, changed: Changed, log_ratio: Any) -> BayesFactor:
        """Return the trace's own Bayes factor times a ratio that leaves the null model as it is."""
        rows = resampled_rows(changed.sample.weight, _PROBES, self._request.rng)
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
            self._base_factor = factor_of(self._start, self._own_request, self._null)
        base, change = self._base_factor, changed.change
        assert change is not None
        rounding = ROUNDING.find(changed.weights.checks)
        mcse = math.hypot(base.mcse, change.mcse, rounding.value if rounding else 0)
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
    elif changed.change is None:
        columns = {"log_evidence": np.nan, "mcse": np.nan}
    else:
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
        for scalar in iter_scalars(select_draws(sample, var_names, None, coords)):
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
