"""Bayes factors and posterior model probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from arviz_mcis.aliases import Array, IData
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import advice
from arviz_mcis.errors import InputError, InputTypeError, MCISError, warn
from arviz_mcis.stats.arguments import compare_arguments
from arviz_mcis.stats.evidence import stored_evidence
from arviz_mcis.stats.selection import listed
from arviz_mcis.targets.resolve import is_instance
from arviz_mcis.validation import as_floats

#: Data that differ by this share were computed in another order, and are the same data.
_ROUNDING = 1e-12
_NOTE = "Ranked by evidence (marginal likelihood), not by LOO as in az.compare."


class _Comparison(pd.DataFrame):
    """A table that says how it ranks, since ``az.compare`` ranks in another way."""

    @property
    def _constructor(self) -> type["_Comparison"]:
        return _Comparison

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{_NOTE}"

    def _repr_html_(self) -> str | None:
        html: str | None = super()._repr_html_()
        return html and f"{html}<p>{_NOTE}</p>"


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
        `probability`, and whether the evidence is `reliable`.

    Warns
    -----
    MCISWarning
        If the observed data differ, or an evidence is not reliable.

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
    _check_data(models)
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
    table = _Comparison(columns, index=list(models))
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


def _check_data(models: Mapping[str, IData]) -> None:
    """Warn if the traces that store their observed data disagree about them."""
    known = [(name, data) for name, idata in models.items() if (data := _observations(idata))]
    for name, data in known[1:]:
        if how := _difference(known[0][1], data):
            warn(
                f"The observed data of {known[0][0]!r} and {name!r} differ ({how}). A Bayes factor "
                "has meaning only if all models are fitted to the same data, on the same scale."
            )
            return


def _observations(idata: IData) -> dict[Any, Array]:
    """Return the observed numbers of each variable, without the missing ones."""
    if is_instance(idata, "pymc", "Model"):
        from arviz_mcis.targets.pymc.labels import model_labels

        groups = model_labels(idata).data_groups()
    else:
        groups = {} if isinstance(idata, Evidence) else to_groups(idata)
    observed: Any = groups.get("observed_data", {})
    arrays = {
        name: array.to_numpy().astype(np.float64)
        for name, array in observed.items()
        if array.dtype.kind in "biuf"
    }
    return {name: array[~np.isnan(array)] for name, array in arrays.items()}


def _difference(first: dict[Any, Array], second: dict[Any, Array]) -> str | None:
    """Say how two sets of data differ. Models may name and split them as they like."""
    mine, theirs = (np.sort(np.concatenate(list(data.values()))) for data in (first, second))
    if mine.size != theirs.size:
        return f"{mine.size} and {theirs.size} values"
    if not _same(mine, theirs):
        return "other values"
    for name in first.keys() & second.keys():
        if first[name].size == second[name].size and not _same(first[name], second[name]):
            return f"`{name}` is in another order, which is harmless only if whole rows moved"
    return None


def _same(values: Array, reference: Array) -> bool:
    """Whether the values are equal, or one model merely kept them in single precision."""
    return any(
        np.allclose(mine, theirs, rtol=_ROUNDING, atol=0)
        for mine, theirs in (
            (values, reference),
            (values.astype(np.float32), reference),
            (values, reference.astype(np.float32)),
        )
    )
