"""Carry a result over to a changed model."""

from dataclasses import replace
from typing import Any, NamedTuple

import xarray as xr

from arviz_mcis.adapters.convert import as_trace
from arviz_mcis.aliases import IData, Seed
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import Groups, to_groups
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.entry.match import match_changed
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.runtime.workers import check_executor
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.resolve import find_model
from arviz_mcis.validation import as_count, as_generator, check_choice
from arviz_mcis.weighting.changed.by_model import by_model
from arviz_mcis.weighting.changed.by_ratio import by_ratio
from arviz_mcis.weighting.changed.source import samples_of
from arviz_mcis.weighting.finish import resampled_posterior, store
from arviz_mcis.weighting.request import Request


def retarget(
    idata: IData,
    *,
    model: Any = None,
    log_ratio: Any = None,
    search: bool | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Return the weighted trace and the evidence of a changed model, without fitting it.

    The change may be another prior, more or fewer data, or another likelihood. The parameters
    must stay the same.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted or a plain trace of the old model. It is not changed.
    model : model, optional
        The new model, of any kind that `reweight` takes; by default the PyMC model in context. The
        old points are reweighted where that is sound and precise. Otherwise fresh points are
        drawn, and the evidence's `warnings` say why and at what cost.
    log_ratio : callable or array_like, optional
        In place of `model`: the new log density less the old, with all constants. A function maps
        the Dataset of draws to ``(chain, draw)``. An array holds the values at the weighted points
        or at the `posterior`'s draws. The result is flagged if the old points do not cover the new
        posterior, and has an evidence only if `idata` has one.
    search : bool, optional
        Whether to look from the new prior for modes that the old points miss, as in `reweight`.
    cores, executor
        Where the new model is evaluated, as in `reweight`.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        The weighted points are in `proposals`, and `posterior` is a resample of them. With `model`,
        the Deterministics and the data are the new model's. Predictions, pointwise likelihoods and
        prior draws belong to the old model, and are left out.

    See Also
    --------
    sensitivity : The same for many models, as one table.

    Examples
    --------
    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> def make(prior):
    ...     return mcis.Target.from_likelihood(
    ...         lambda x: stats.binom.logpmf(2, 10, x[:, 0]), {"rate": prior}, vectorized=True
    ...     )
    >>> idata = mcis.reweight(mcis.sample(model=make(stats.beta(1, 1)), random_seed=1))
    >>> changed = mcis.retarget(idata, model=make(stats.beta(20, 5)), random_seed=1)
    >>> round(mcis.evidence(changed).log_evidence, 1)  # stats.betabinom.logpmf(2, 10, 20, 5)
    -7.1
    """
    if log_ratio is None:
        model = find_model(model)
    if (model is None) == (log_ratio is None):
        raise InputError(
            "`retarget` needs either the new `model` or the `log_ratio` of its density to the old "
            "one's. Pass exactly one."
        )
    request = make_request(search, cores, executor, random_seed, progressbar)
    start = read_start(idata)
    with serial_blas():
        if model is None:
            changed = by_ratio(start.samples, start.groups, log_ratio)
            data = {name: g for name, g in start.groups.items() if "draw" not in g.dims}
        else:
            request = for_model(request, model, start)
            changed = by_model(start.samples, request)
            data = request.density.data_groups()
    groups = {
        "posterior": resampled_posterior(changed.draws, changed.weights.log_weight),
        fmt.PROPOSALS: fmt.stamp(changed.draws.drop_attrs(deep=False)),
    }
    return store(changed.weights, groups | data)


class Start(NamedTuple):
    """The old model's trace, and the weighted samples that it holds."""

    groups: Groups
    samples: list[WeightedSample]


def read_start(idata: IData) -> Start:
    """Read a trace, or whatever else `reweight` takes."""
    idata = as_trace(idata)
    return Start(to_groups(idata), samples_of(idata))


def make_request(
    search: bool | None, cores: int | None, executor: Any, random_seed: Seed, progressbar: bool
) -> Request:
    """Check the arguments that `retarget` shares with its relatives."""
    check_choice("search", search, (None, True, False))
    check_executor(executor)
    return Request(
        {},
        as_generator(random_seed),
        search=search,
        cores=None if cores is None else as_count("cores", cores),
        executor=executor,
        progressbar=progressbar,
    )


def for_model(request: Request, model: Any, start: Start) -> Request:
    """Return `request` with the density of `model`, labelled as the old draws are.

    A model that `match` has not passed is a changed one, and must have the same parameters.
    Divergences stay in view: fresh points around such draws may miss the same region.
    """
    stats = start.groups.get("sample_stats", xr.Dataset())
    groups = {"sample_stats": stats[["diverging"]]} if "diverging" in stats else {}
    draws = start.samples[0].draws
    density = model if isinstance(model, Density) else match_changed(start.groups, model)
    return replace(request, groups=groups, model=density.labelled_like(draws))
