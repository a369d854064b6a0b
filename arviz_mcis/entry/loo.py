"""Leave-one-out cross-validation under the weights."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from arviz_mcis.aliases import IData
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.pareto import k_limit
from arviz_mcis.data.container import SAMPLE_DIMS, USES_DATATREE, Groups, numeric_rows, to_groups
from arviz_mcis.data.defaults import rc_param
from arviz_mcis.data.elpd import SCALES, Elpd, psis
from arviz_mcis.data.pointwise import at_points, on_draws_of, usable_points
from arviz_mcis.data.weights import WeightedSample, failures
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.stats.arguments import loo_arguments
from arviz_mcis.stats.groups import absence
from arviz_mcis.stats.reading import labelled, read_checked
from arviz_mcis.stats.selection import iter_scalars, listed, select
from arviz_mcis.targets.mismatch import check_data
from arviz_mcis.targets.pointwise import as_observer
from arviz_mcis.targets.resolve import find_model
from arviz_mcis.validation import as_positive, check_choice


@loo_arguments
def loo(
    idata: IData,
    pointwise: bool | None = None,
    var_name: str | None = None,
    reff: float | None = None,
    *,
    model: Any = None,
    scale: str | None = None,
    log_jacobian: xr.DataArray | None = None,
    progressbar: bool = True,
) -> Any:
    """Estimate how well the model predicts each observation from the others (PSIS-LOO).

    Leaving an observation out divides each point's weight by its likelihood. Those ratios are
    Pareto-smoothed as in ``az.loo`` (Vehtari et al. 2017), to which equal weights reduce this.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    pointwise : bool, optional
        Keep the values of each observation, which ``az.compare`` needs. By default
        ``az.rcParams["stats.ic_pointwise"]``.
    var_name : str, optional
        The observed variable, if there are several.
    reff : float, optional
        The points' relative efficiency, which sets the length of the smoothed tail. By default
        that of a Markov chain is estimated, and that of other points is 1.
    model : PyMC, Bambi or NumPyro model, optional
        Compute the log likelihood from it. By default the one that the trace holds at the weighted
        points is used, as from `compute_log_likelihood`, or else the PyMC model in context.
    scale : {"log", "negative_log", "deviance"}, optional
        As in ArviZ 0.23. ArviZ 1.x has only "log".
    log_jacobian : DataArray, optional
        Added to each observation's value, if the model was fitted to transformed data.
    progressbar : bool, default True

    Returns
    -------
    ELPDData
        As ``az.loo`` returns it, for ``az.compare`` and ``az.plot_khat``.

    Warns
    -----
    MCISWarning
        If the weights failed their checks, or an observation's Pareto k is too high. The result's
        `warning` is then True.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> y = xr.DataArray(np.linspace(-1, 1, 10), dims="case")
    >>> mu = np.random.default_rng(1).normal(0, 1, 20_000)
    >>> idata = mcis.from_weights({"mu": mu}, log_weights=-5 * mu**2)
    >>> idata = mcis.compute_log_likelihood(
    ...     idata, func=lambda draws: xr.apply_ufunc(stats.norm.logpdf, draws["mu"] - y)
    ... )
    >>> result = mcis.loo(idata)
    >>> result["n_data_points"], bool(result["pareto_k"].max() < 0.7)
    (10, True)
    """
    scale = rc_param("stats.ic_scale", "log") if scale is None and not USES_DATATREE else scale
    check_choice("scale", scale, (None, "log") if USES_DATATREE else SCALES)
    pointwise = rc_param("stats.ic_pointwise", True) if pointwise is None else pointwise
    sample = read_checked(idata)
    reff = _relative_efficiency(sample) if reff is None else as_positive("reff", reff)
    log_likelihood = _log_likelihood(to_groups(idata), sample, model, progressbar)
    result = _leave_out(_variable(log_likelihood, var_name), sample, reff, log_jacobian)
    if high := int((result.pareto_k > result.good_k).sum()):
        warn(
            f"The Pareto k of {high} of {result.pareto_k.size} observations is above "
            f"{result.good_k:.2f}, so their predictive densities are likely too high. Look at "
            "them with `az.plot_khat`, and refit without each of them or use a more robust model."
        )
    return result.as_arviz(bool(pointwise), scale or "log")


def _log_likelihood(
    groups: Groups, sample: WeightedSample, model: Any, progressbar: bool
) -> xr.Dataset:
    if model is None and (stored := at_points(groups, "log_likelihood", sample)) is not None:
        return stored
    if find_model(model) is None:
        raise InputError(f"{absence(groups, 'log_likelihood')} Or pass `model=` to `loo`.")
    observer = as_observer(model, groups, progressbar)
    check_data(groups, observer.labels)
    points = usable_points(sample.draws, sample.weight > 0)
    return on_draws_of(observer.log_likelihood(points), sample.draws)


def _variable(log_likelihood: xr.Dataset, var_name: str | None) -> xr.DataArray:
    chosen = select(log_likelihood, var_name)
    if len(chosen) > 1:
        raise InputTypeError(
            f"There are several observed variables, {listed(list(chosen))}. Name one as `var_name`."
        )
    return next(iter(chosen.values()))


def _relative_efficiency(sample: WeightedSample) -> float:
    """Return the mean ESS of the unweighted points, for each point.

    The tail is fitted to the points, so a larger ESS of the weighted estimates does not count.
    """
    is_chain = sample.errors.kind == "autocorrelated" or sample.weights.source == "posterior"
    if not is_chain or len(sample.weight) == 1:
        return 1.0
    with np.errstate(all="ignore"):
        scalars = iter_scalars(select(sample.draws))
        sizes = np.array([Estimates.of_chain(scalar.values).ess_mean for scalar in scalars])
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean() / sample.weight.size) if sizes.size else 1.0


def _leave_out(
    log_likelihood: xr.DataArray, sample: WeightedSample, reff: float, log_jacobian: Any
) -> Elpd:
    used = sample.weight > 0
    log_weight = np.log(sample.weight[used])
    rows = numeric_rows(log_likelihood)
    elpd, fitted, k = np.empty((3, len(rows)))
    # ArviZ applies the smoothed weights to the groups of the chain, so they must be the chain's.
    keep = USES_DATATREE and sample.weights.source == "posterior"
    kept = np.full(rows.shape, -np.inf) if keep else None
    for index, row in enumerate(rows):
        values = row[used].astype(np.float64)
        if bad := int((~np.isfinite(values)).sum()):
            raise InputError(
                f"The log likelihood of `{log_likelihood.name}` is NaN or infinite at {bad} points "
                "that have weight. Drop missing observations, and use the model that was sampled."
            )
        smoothed, k[index] = psis(log_weight - values, reff)
        elpd[index] = special.logsumexp(smoothed + values)
        fitted[index] = special.logsumexp(log_weight + values)
        if kept is not None:
            kept[index][used] = smoothed
    good_k = k_limit(log_weight.size)
    layout = log_likelihood.transpose(..., *SAMPLE_DIMS)
    return Elpd(
        elpd_i=_with_jacobian(labelled(log_likelihood, elpd), log_jacobian),
        pareto_k=labelled(log_likelihood, k).rename("pareto_k"),
        p=float((fitted - elpd).sum()),
        n_samples=log_weight.size,
        good_k=good_k,
        warning=bool((k > good_k).any() or failures(sample.weights.checks, "summaries")),
        log_weights=None if kept is None else layout.copy(data=kept.reshape(layout.shape)),
    )


def _with_jacobian(elpd: xr.DataArray, log_jacobian: Any) -> xr.DataArray:
    if log_jacobian is None:
        return elpd
    if isinstance(log_jacobian, xr.DataArray) and log_jacobian.sizes == elpd.sizes:
        total = elpd + log_jacobian
        if total.shape == elpd.shape and np.isfinite(total).all():
            return total
    raise InputError(
        "`log_jacobian` must be a finite DataArray with the dims and coords of the observations, "
        f"{dict(elpd.sizes)}."
    )
