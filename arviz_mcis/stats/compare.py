"""Bayes factors and posterior model probabilities."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from arviz_mcis.aliases import Array, IData
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import advice
from arviz_mcis.errors import InputError, InputTypeError, MCISError, warn
from arviz_mcis.stats.arguments import compare_arguments
from arviz_mcis.stats.comparable import (
    Fitted,
    added_terms,
    has_other_parameters,
    hidden_constants,
    other_data,
    other_priors,
)
from arviz_mcis.stats.evidence import stored_evidence
from arviz_mcis.stats.noted import with_notes
from arviz_mcis.stats.selection import listed
from arviz_mcis.validation import as_floats

#: ``az.compare`` ranks in another way.
_NOTE = "Ranked by evidence (marginal likelihood), not by LOO as in az.compare."
#: A table that was pickled under release 0.2.0 or earlier names its class so.
_Comparison = pd.DataFrame


@compare_arguments
def compare(
    models: Mapping[str, IData], prior_probs: Any = None, *, reference: str | None = None
) -> pd.DataFrame:
    """Compare models of the same data by their evidence.

    ``az.compare`` ranks by leave-one-out predictions instead; give it the results of `loo`.

    Parameters
    ----------
    models : dict
        Weighted traces from independent runs, by name. An `Evidence` may stand for a trace, and so
        may a PyMC model with no free variable.
    prior_probs : dict or sequence of float, optional
        Prior model probabilities on any scale, by name or in the order of `models`. Equal by
        default.
    reference : str, optional
        The model that the Bayes factors are against. By default the one of the largest evidence.

    Returns
    -------
    pandas.DataFrame
        One row for each model, the largest evidence first: `log_evidence` and its `mcse`,
        `log_bayes_factor` against `reference` and its `log_bayes_factor_mcse`, the posterior
        `probability`, and whether the evidence is `reliable`. ``attrs["notes"]``, printed beneath
        it, says what the Bayes factors rest on.

    Warns
    -----
    MCISWarning
        If the observed data differ, or an evidence is not reliable. For models with different
        parameters, also if a shared one has different priors, or if a model is a plain function,
        whose constants cannot be checked.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> def fit(scale):
    ...     target = mcis.Target(lambda x: -0.5 * x @ x / scale**2, initial_point=[0.0])
    ...     return mcis.reweight(mcis.sample(1000, model=target, tune=500, random_seed=scale))
    >>> mcis.compare({"narrow": fit(1), "wide": fit(4)})["probability"].round(1).to_dict()
    {'wide': 0.8, 'narrow': 0.2}
    """
    if not isinstance(models, Mapping) or hasattr(models, "attrs"):
        raise InputTypeError(
            f'`compare` takes a dict such as {{"a": idata, "b": other}}, got '
            f"{type(models).__name__}."
        )
    if len(models) < 2:
        raise InputError("`compare` needs two or more models. For one, use `mcis.evidence`.")
    if reference is not None and reference not in list(models):
        raise InputError(f"Unknown reference {reference!r}. Choose from {listed(list(models))}.")
    log_prior = _log_prior(prior_probs, list(models))
    results = {name: _evidence_of(name, idata) for name, idata in models.items()}
    caveats = _caveats(models)
    if doubts := [f"{k!r}: {advice(r.warnings)}" for k, r in results.items() if not r.reliable]:
        warn(
            "An evidence is not reliable, so neither are its Bayes factor and the model "
            f"probabilities. {' '.join(doubts)}"
        )
    value, error = np.array([(r.log_evidence, r.mcse) for r in results.values()]).T
    best = int(np.argsort(-value, kind="stable")[0])
    base = best if reference is None else list(models).index(reference)
    factor_error = np.hypot(error, error[base])
    factor_error[base] = 0.0
    columns = {
        "log_evidence": value,
        "mcse": error,
        "log_bayes_factor": value - value[base],
        "log_bayes_factor_mcse": factor_error,
        "probability": special.softmax(value - value[best] + log_prior),
        "reliable": [result.reliable for result in results.values()],
    }
    table = with_notes(pd.DataFrame(columns, index=list(models)), [*caveats, _NOTE])
    return table.sort_values("log_evidence", ascending=False, kind="stable")


def _evidence_of(name: str, idata: IData) -> Evidence:
    if type(idata).__name__.startswith("ELPDData"):
        raise InputTypeError(
            f"Model {name!r} is a result of `loo`, and `mcis.compare` compares evidences. Give it "
            "the weighted traces, or give these results to `az.compare`."
        )
    try:
        return idata if isinstance(idata, Evidence) else stored_evidence(idata)
    except MCISError as error:
        raise type(error)(f"Model {name!r}: {error}") from error


def _log_prior(prior_probs: Any, names: list[str]) -> Array:
    if prior_probs is None:
        return np.zeros(len(names))
    if isinstance(prior_probs, Mapping | pd.Series):
        if set(prior_probs.keys()) != set(names):
            raise InputError(
                f"`prior_probs` names {listed(list(prior_probs.keys()))}, but the models are "
                f"{listed(names)}. Give one for each."
            )
        prior_probs = [prior_probs[name] for name in names]
    probs = as_floats("prior_probs", prior_probs)
    if probs.shape != (len(names),) or (probs < 0).any() or not 0 < probs.sum() < np.inf:
        raise InputError(
            f"`prior_probs` must be {len(names)} non-negative numbers, not all zero, got {probs}."
        )
    with np.errstate(divide="ignore"):
        return np.log(probs)


def _caveats(models: Mapping[str, IData]) -> list[str]:
    """Return what the Bayes factors rest on, and warn where that is unlikely to be meant."""
    fitted = {name: Fitted.of(idata) for name, idata in models.items()}
    notes: dict[Callable, str] = {}
    doubts: dict[Callable, str] = {}
    for (one, first), (other, second) in combinations(fitted.items(), 2):
        for check in (other_data, other_priors, hidden_constants):
            if text := check(f"{one!r} and {other!r}", first, second):
                # Where the priors alone differ, they are what is compared.
                is_meant = check is other_priors and not has_other_parameters(first, second)
                (notes if is_meant else doubts).setdefault(check, text)
    for text in doubts.values():
        warn(text)
    terms = (added_terms(f"The model {name!r}", each) for name, each in fitted.items())
    return [*(notes | doubts).values(), *filter(None, terms)]
