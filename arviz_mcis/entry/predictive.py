"""Predictive draws and pointwise log likelihoods at the weighted points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.data.arguments import Untaken, answering
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, to_groups
from arviz_mcis.data.pointwise import PREFIX, on_draws_of, tied_to, usable_points
from arviz_mcis.data.weights import read_weighted
from arviz_mcis.errors import InputError, warn
from arviz_mcis.stats.arguments import UNTAKEN
from arviz_mcis.stats.expectation import check_function, checked_values
from arviz_mcis.stats.selection import VarNames, select
from arviz_mcis.targets.mismatch import check_data
from arviz_mcis.targets.pointwise import as_observer
from arviz_mcis.validation import as_generator

_KEEP = "It returns a new trace with the group added; keep that."
_pymc_arguments = answering(
    {
        "extend_inferencedata": Untaken(_KEEP),
        "return_inferencedata": Untaken(_KEEP, (True,)),
        "sample_dims": UNTAKEN["sample_dims"],
    },
    ("trace",),
)


@_pymc_arguments
def compute_log_likelihood(
    idata: IData,
    *,
    model: Any = None,
    func: Callable[[xr.Dataset], Any] | None = None,
    var_names: VarNames = None,
    progressbar: bool = True,
) -> IData:
    """Add the log likelihood of each observation at each weighted point.

    `loo` and ``group="log_likelihood"`` then need no model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace. It is not changed.
    model : PyMC, Bambi or NumPyro model, optional
        By default the PyMC model in context.
    func : callable, optional
        In place of a model: maps the Dataset of points to a DataArray with `chain`, `draw` and the
        dims of the observations, or to a Dataset or dict of those.
    var_names : str or list of str, optional
        The observed variables to keep.
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        The groups of `idata`, with the new one.

    Warns
    -----
    MCISWarning
        If the model's data are not those of the trace.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import arviz_mcis as mcis
    >>> y = xr.DataArray([0.5, 1.5], dims="case")
    >>> mu = np.random.default_rng(1).normal(1, 2, 20_000)
    >>> idata = mcis.from_weights({"mu": mu}, log_weights=(mu - 1) ** 2 / 8 - (mu - 1) ** 2)
    >>> idata = mcis.compute_log_likelihood(idata, func=lambda d: {"y": -((d["mu"] - y) ** 2) / 2})
    >>> mcis.summary(idata, group="log_likelihood", round_to=1)["mean"].to_dict()
    {'y[0]': -0.4, 'y[1]': -0.4}
    """
    if func is not None:
        evaluate = _users_function(func, model)
    else:
        groups = to_groups(idata)
        observer = as_observer(model, groups, progressbar)
        try:
            check_data(groups, observer.labels)
        except InputError as error:  # Held-out data are a fair use.
            warn(f"This is the log likelihood of other data, and not one for `loo`. {error}")
        evaluate = observer.log_likelihood
    return _with_group(idata, "log_likelihood", evaluate, var_names)


@_pymc_arguments
def sample_posterior_predictive(
    idata: IData,
    model: Any = None,
    *,
    func: Callable[[xr.Dataset, np.random.Generator], Any] | None = None,
    var_names: VarNames = None,
    predictions: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> IData:
    """Add one predictive draw for each weighted point, which shares that point's weight.

    Read them with ``group="posterior_predictive"``, or pass them to ArviZ through `resample`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace. It is not changed.
    model : PyMC, Bambi or NumPyro model, optional
        By default the PyMC model in context, with the data that it has now.
    func : callable, optional
        In place of a model: maps the Dataset of points and a random generator to a DataArray with
        `chain` and `draw`, or to a Dataset or dict of those.
    var_names : str or list of str, optional
        The variables to draw; by default the observed ones.
    predictions : bool, default False
        Store the draws as the group "predictions", as PyMC does for new data.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
    **options
        Passed to ``pm.sample_posterior_predictive``, or to Bambi's ``predict``, such as `data`.

    Returns
    -------
    InferenceData or DataTree
        The groups of `idata`, with the new one.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> mu = np.random.default_rng(1).normal(0, 2, 20_000)
    >>> idata = mcis.from_weights({"mu": mu}, log_weights=mu**2 / 8 - (mu - 1) ** 2 / 2)
    >>> idata = mcis.sample_posterior_predictive(
    ...     idata, func=lambda draws, rng: {"y": rng.normal(draws["mu"])}, random_seed=1
    ... )
    >>> mcis.summary(idata, group="posterior_predictive", round_to=1)[["mean", "sd"]]
       mean   sd
    y   1.0  1.4
    """
    rng = as_generator(random_seed)
    if func is not None:
        predict = _users_function(func, model)
    else:
        observer = as_observer(model, to_groups(idata), progressbar, var_names)
        predict = answering({})(observer.predict)
    name = "predictions" if predictions else "posterior_predictive"
    return _with_group(idata, name, lambda points: predict(points, rng, **options), var_names)


def _users_function(func: Any, model: Any) -> Callable[..., xr.Dataset]:
    """Return `func` as a function that gives a checked Dataset."""
    check_function(func)
    if model is not None:
        raise InputError("`func` stands in for `model`. Pass only one.")

    def evaluate(points: xr.Dataset, *args: Any, **options: Any) -> xr.Dataset:
        result = func(points, *args, **options)
        if not isinstance(result, dict | xr.Dataset):
            result = {"y": result}
        return xr.Dataset(
            {
                name: checked_values(values, points, f"{name}_").transpose(*SAMPLE_DIMS, ...)
                for name, values in result.items()
            }
        )

    return evaluate


def _with_group(
    idata: IData, name: str, evaluate: Callable[[xr.Dataset], xr.Dataset], var_names: VarNames
) -> IData:
    """Return `idata` with the group `name`, which `evaluate` computes from the points."""
    sample = read_weighted(idata)
    groups = to_groups(idata)
    used = sample.weight > 0
    values = evaluate(usable_points(sample.draws, used))
    if not values.data_vars:
        raise InputError(f"There is nothing to store as `{name}`. Name variables in `var_names`.")
    values = on_draws_of(select(values, var_names), sample.draws)
    if sample.weights.source == "posterior" and used.all():
        groups.pop(PREFIX + name, None)
        groups[name] = values
    else:
        groups[PREFIX + name] = tied_to(values, sample.draws, used)
    return from_groups(groups, idata)
