"""Predictive draws and pointwise log likelihoods at the weighted points."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData, Seed
from arviz_mcis.data import observations
from arviz_mcis.data.arguments import Untaken, answering
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, to_groups
from arviz_mcis.data.pointwise import PREFIX, on_draws_of, tied_to, usable_points
from arviz_mcis.data.weights import WeightedSample, read_weighted
from arviz_mcis.entry.match import match, match_parameters
from arviz_mcis.errors import InputError
from arviz_mcis.stats.arguments import UNTAKEN
from arviz_mcis.stats.expectation import check_function, checked_values
from arviz_mcis.stats.selection import VarNames, select, select_names
from arviz_mcis.targets.blocks import FEWER_POINTS
from arviz_mcis.targets.labels import Mismatch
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
    groups, sample = to_groups(idata), read_weighted(idata)
    if func is not None:
        values = select(_users_values(func, model, sample.draws, sample.weight > 0), var_names)
        origin = observations.FROM_FUNCTION
    else:
        observer = as_observer(model, groups, progressbar)
        try:
            match(groups, observer.model)
            origin = observations.FROM_MODEL
        except Mismatch:  # Held-out data are a fair use, and get only a warning.
            match(groups, observer.model, held_out=True)
            origin = observations.OF_OTHER_DATA
        names = select_names(observer.observed, var_names, None)
        values = observer.log_likelihood(sample.draws, sample.weight > 0, names)
    marked = {name: x.assign_attrs({observations.ORIGIN: origin}) for name, x in values.items()}
    return _with_group(idata, sample, "log_likelihood", values.assign(marked))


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

    Fitted variables keep their values, also for new data. A variable that was added to the model
    for the prediction, such as the effect of a new group, is drawn given them.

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
        Those of Bambi's ``predict``, such as `data`, or of ``pm.sample_posterior_predictive``.
        `sample_vars`, the fitted variables to draw anew, and `freeze_vars` also work on PyMC 5.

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
    groups, sample = to_groups(idata), read_weighted(idata)
    names = _as_list(var_names)
    if func is not None:
        values = _users_values(func, model, sample.draws, sample.matters, rng, **options)
    else:
        observer = as_observer(model, groups, progressbar)
        drawn = names + _as_list(options.get("sample_vars"))
        match_parameters(groups, observer.model, drawn)
        values = observer.predict(sample.draws, sample.matters, names, rng, **options)
    name = "predictions" if predictions else "posterior_predictive"
    if not values.data_vars:
        raise InputError(f"There is nothing to store as `{name}`. Name variables in `var_names`.")
    return _with_group(idata, sample, name, select(values, None if var_names is None else names))


def _as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _users_values(
    func: Any, model: Any, draws: xr.Dataset, used: Array, /, *args: Any, **options: Any
) -> xr.Dataset:
    """Return what `func` makes of the `used` ones of `draws`, as a checked Dataset."""
    check_function(func)
    if model is not None:
        raise InputError("`func` stands in for `model`. Pass only one.")
    try:
        points = usable_points(draws, used)
        result = func(points, *args, **options)
    except MemoryError as error:
        raise InputError(
            f"`func` ran out of memory at {used.size:,} points. {FEWER_POINTS}"
        ) from error
    if not isinstance(result, dict | xr.Dataset):
        result = {"y": result}
    return xr.Dataset(
        {
            name: checked_values(values, points, f"{name}_").transpose(*SAMPLE_DIMS, ...)
            for name, values in result.items()
        }
    )


def _with_group(idata: IData, sample: WeightedSample, name: str, values: xr.Dataset) -> IData:
    """Return `idata` with the group `name`, whose `values` belong to the points of `sample`."""
    groups = to_groups(idata)
    used = sample.weight > 0
    values = on_draws_of(values, sample.draws)
    if sample.weights.source == "posterior" and used.all():
        groups.pop(PREFIX + name, None)
        groups[name] = values
    else:
        groups[PREFIX + name] = tied_to(values, sample.draws, used)
    return from_groups(groups, idata)
