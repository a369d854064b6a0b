"""Test a null hypothesis from one fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.data.bayes_factor import BayesFactor
from arviz_mcis.data.weights import advice
from arviz_mcis.entry.match import match, match_changed
from arviz_mcis.entry.null_model import integrate_null
from arviz_mcis.entry.retarget import Start, for_model, make_request, read_start
from arviz_mcis.errors import warn
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.targets.labels import OtherDensity
from arviz_mcis.weighting.changed.by_model import by_model
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.methods import apply_method
from arviz_mcis.weighting.nulls.factor import NullTest
from arviz_mcis.weighting.nulls.hypothesis import read_null
from arviz_mcis.weighting.nulls.prior import check_given
from arviz_mcis.weighting.request import Request


def bayes_factor(
    idata: IData,
    null: Mapping[str, Any],
    *,
    model: Any = None,
    prior: Mapping[str, Any] | None = None,
    search: bool | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> BayesFactor:
    """Return the Bayes factor against a point or an interval null, from a fit of the full model.

    Against a point, the null model is the one that ``pm.do`` makes: the tested parameters are fixed
    and lose their prior, and all other priors stay. Against an interval, the alternative is all
    outside it, so the Bayes factor is the posterior odds over the prior odds.

    It stays precise when the null lies far out. An improper prior of other parameters cancels.
    A Potential or a `numpyro.factor` counts as likelihood. If it involves a tested parameter and
    shows no data, it may be meant as a prior, and the result is not reliable.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted or a plain trace of the full model.
    null : dict
        Maps names to values, or else to intervals, which are tuples ``(low, high)``. A name such as
        ``"beta[age]"`` picks an element by its label in `summary`. For a vector, a scalar holds for
        every element, and a list has one value for each, with NaN for those that stay free.
    model : model, optional
        The full model, of any kind that `reweight` takes; by default the PyMC model in context.
    prior : dict, optional
        For a `Target` of one function: the frozen SciPy distribution that it includes as the prior
        of each tested variable.
    search : bool, optional
        As in `reweight`, for the full model and for the null model.
    cores, executor
        Where the model is evaluated, as in `reweight`.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True

    Returns
    -------
    BayesFactor

    Raises
    ------
    InputError
        If `model` or its data are not those of the trace. `sensitivity` takes changed models.

    Warns
    -----
    MCISWarning
        If the result is not reliable, or the model's density is not that of a weighted trace.

    Examples
    --------
    Is a coin fair that shows 15 heads in 20 tosses?

    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> coin = mcis.Target.from_likelihood(
    ...     lambda x: stats.binom.logpmf(15, 20, x[:, 0]), {"p": stats.uniform()}, vectorized=True
    ... )
    >>> idata = mcis.reweight(mcis.sample(model=coin, random_seed=1))
    >>> round(mcis.bayes_factor(idata, {"p": 0.5}, model=coin, random_seed=1).bf10)
    3
    """
    start = read_start(idata)
    elements = read_null(null, start.samples[0].draws)
    request = make_request(search, cores, executor, random_seed, progressbar)
    with serial_blas():
        model, notes = _matched(start, model)
        request = for_model(request, model, start)
        check_given(prior, elements, request.density)
        result = factor_of(start, request, null, prior)
    if not result.reliable:
        warn(f"The Bayes factor is not reliable. {advice(result.warnings)}")
    return replace(result, warnings=(*result.warnings, *notes))


def _matched(start: Start, model: Any) -> tuple[Any, tuple[str, ...]]:
    """Return the model to test, and a note if the weights must first be carried over to it."""
    try:
        return match(start.groups, model), ()
    except OtherDensity as error:
        if not _is_weighted(start):
            raise
        density = match_changed(start.groups, model)
        note = (
            f"{error.finding} The Bayes factor is that of this model, not of the one that was "
            "sampled."
        )
        warn(note)
        return density, (note,)


def _is_weighted(start: Start) -> bool:
    """Whether the trace has more than a plain chain, so that it can be carried to any density."""
    samples = start.samples
    return samples[0].chain is None or any(x.weights.evaluated is not None for x in samples)


def factor_of(start: Start, request: Request, null: Any, prior: Any = None) -> BayesFactor:
    """Return the Bayes factor of a trace and the request for its model, which belong together."""
    return NullTest(integrate_null, null, prior).against(_fit(start, request), request)


def _fit(start: Start, request: Request) -> Changed:
    """Return the model's weighted sample. A chain with none yet gets fresh points and a bridge."""
    if _is_weighted(start):
        return by_model(start.samples, request)
    request = replace(request, groups=start.groups)
    outcome = apply_method("lais", request)
    return Changed(request.points(outcome), outcome.weights)
