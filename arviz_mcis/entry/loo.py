"""Leave-one-out cross-validation under the weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.changed import RETARGET_BY_MODEL, is_by_ratio
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.leave_out import LeftOut, Ratios
from arviz_mcis.core.pareto import k_limit
from arviz_mcis.data import observations
from arviz_mcis.data.container import SAMPLE_DIMS, USES_DATATREE, to_groups
from arviz_mcis.data.defaults import rc_param
from arviz_mcis.data.elpd import SCALES, Elpd, smooth_tail, tail_size
from arviz_mcis.data.weights import WeightedSample, failures
from arviz_mcis.entry.loo_source import LogLikelihood, find_log_likelihood
from arviz_mcis.errors import InputError, warn
from arviz_mcis.runtime.memory import free_bytes
from arviz_mcis.runtime.progress import progress
from arviz_mcis.stats.arguments import loo_arguments
from arviz_mcis.stats.reading import free_name, labelled, read_checked
from arviz_mcis.stats.selection import scalars_of, select
from arviz_mcis.targets.blocks import BLOCK_VALUES
from arviz_mcis.validation import as_positive, check_choice

#: Ratios held at once, 0.6 GB with their points. More observations take several passes.
_HELD_RATIOS = 50_000_000
#: Where memory is short, the ratios take a quarter of it, at 12 bytes each.
_BYTES_PER_RATIO = 4 * 12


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

    Masked and imputed observations are not counted. With a model, the points are read in blocks,
    so the whole log likelihood need not fit in memory.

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
        If the weights failed their checks, an observation's Pareto k is too high, or a Potential or
        a factor may hold data that are never left out. The result's `warning` is then True.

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
    log_likelihood = find_log_likelihood(to_groups(idata), sample, model, var_name)
    shift = _checked_jacobian(log_jacobian, log_likelihood)
    found, log_weights = _leave_out(log_likelihood, sample, reff, progressbar)
    n_samples = int(np.count_nonzero(sample.weight))
    doubts = list(_doubts(log_likelihood, found.pareto_k, k_limit(n_samples)))
    if is_by_ratio(sample.weights.checks):
        warn(f"This holds only if `log_ratio` changed the prior alone. {RETARGET_BY_MODEL}")
    for doubt in doubts:
        warn(doubt)
    result = Elpd(
        elpd_i=_labelled(log_likelihood, found.elpd + shift),
        pareto_k=_labelled(log_likelihood, found.pareto_k).rename("pareto_k"),
        p=float((found.fitted - found.elpd).sum()),
        n_samples=n_samples,
        good_k=k_limit(n_samples),
        warning=bool(doubts or failures(sample.weights.checks, "summaries")),
        log_weights=log_weights,
    )
    return result.as_arviz(bool(pointwise), scale or "log")


def _relative_efficiency(sample: WeightedSample) -> float:
    """Return the mean ESS of the unweighted points, for each point.

    The tail is fitted to the points, so a larger ESS of the weighted estimates does not count.
    """
    is_chain = sample.errors.kind == "autocorrelated" or sample.weights.source == "posterior"
    if not is_chain or len(sample.weight) == 1:
        return 1.0
    with np.errstate(all="ignore"):
        scalars = (
            x for array in select(sample.draws).values() for x in scalars_of(_first_elements(array))
        )
        sizes = np.array([Estimates.of_chain(scalar.values).ess_mean for scalar in scalars])
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean() / sample.weight.size) if sizes.size else 1.0


def _first_elements(array: xr.DataArray) -> xr.DataArray:
    """Return a variable, or if it is larger than a block its first elements along each dim."""
    for dim in array.dims:
        if dim not in SAMPLE_DIMS and array.size > BLOCK_VALUES:
            array = array.isel({dim: slice(max(array.sizes[dim] * BLOCK_VALUES // array.size, 1))})
    return array


def _leave_out(
    log_likelihood: LogLikelihood, sample: WeightedSample, reff: float, progressbar: bool
) -> tuple[LeftOut, xr.DataArray | None]:
    """Return the estimates for the real observations, and their smoothed weights if wanted."""
    columns = np.flatnonzero(~log_likelihood.unobserved)
    if not columns.size:
        raise InputError(
            f"`{log_likelihood.example.name}` has no observation that is not masked or imputed. "
            "Name another variable as `var_name`."
        )
    with np.errstate(divide="ignore"):
        log_weight = np.log(sample.weight).ravel()
    points = int(np.count_nonzero(sample.weight))
    kept = tail_size(points, reff)
    held = int(
        np.clip(free_bytes() / _BYTES_PER_RATIO, min(BLOCK_VALUES, _HELD_RATIOS), _HELD_RATIOS)
    )
    # ArviZ applies the smoothed weights to the groups of the chain, so they must be the chain's.
    is_wanted = USES_DATATREE and sample.weights.source == "posterior"
    fits = columns.size * log_weight.size <= held and not log_likelihood.unobserved.any()
    log_ratios = np.full((columns.size, log_weight.size), -np.inf) if is_wanted and fits else None
    passes = np.array_split(columns, -(-columns.size * kept // held))
    results = []
    with progress("Leaving out", points * len(passes), progressbar) as bar:
        for some in passes:
            ratios = Ratios(log_weight, len(some), kept)
            for positions, values in log_likelihood.blocks():
                _check_values(values, log_likelihood)
                values = values if len(some) == values.shape[1] else values[:, some]
                ratios.add(positions, values)
                if log_ratios is not None:
                    log_ratios[:, positions] = log_weight[positions] - values.T
                bar(len(positions))
            results.append(ratios.leave_out(smooth_tail, log_ratios))
            del ratios  # Before the next pass makes its own.
    found = LeftOut(*map(np.concatenate, zip(*results, strict=True)))
    if log_ratios is None:
        return found, None
    grid = {dim: sample.draws[dim].to_numpy() for dim in SAMPLE_DIMS}
    return found, labelled(log_likelihood.example, log_ratios, **grid)


def _check_values(values: Array, log_likelihood: LogLikelihood) -> None:
    """Refuse values that are not finite, but for an unobserved element's NaN at every point."""
    finite = np.isfinite(values)
    bad = ~finite.all(axis=0) & (finite.any(axis=0) | ~log_likelihood.unobserved)
    if bad.any():
        raise InputError(
            f"The log likelihood of `{log_likelihood.example.name}` is NaN or infinite at points "
            f"that have weight, for {int(bad.sum())} of its observations, the first at position "
            f"{int(bad.argmax())}. Drop missing observations, and use the model that was sampled."
        )


def _doubts(log_likelihood: LogLikelihood, pareto_k: Array, good_k: float) -> Iterator[str]:
    if high := int((pareto_k > good_k).sum()):
        yield (
            f"The Pareto k of {high} of {pareto_k.size} observations is above "
            f"{good_k:.2f}, so their predictive densities are likely too high. Look at "
            "them with `az.plot_khat`, and refit without each of them or use a more robust model."
        )
    if terms := log_likelihood.example.attrs.get(observations.UNSCORED):
        yield (
            f"This covers only the {pareto_k.size} observations of "
            f"`{log_likelihood.example.name}`, and treats the Potential or factor {terms} as part "
            "of the prior. If it holds data or corrects their likelihood, as for censoring, "
            "truncation or a Jacobian, write that into the observed variable, or give all terms "
            "to `mcis.compute_log_likelihood` as `func=`."
        )


def _labelled(log_likelihood: LogLikelihood, results: Array) -> xr.DataArray:
    """Label a result for each real observation. Several dims with gaps become one."""
    example, real = log_likelihood.example, ~log_likelihood.unobserved
    whole = np.full(real.size, np.nan)
    whole[real] = results
    array = labelled(example, whole)
    if real.all():
        return array
    if array.ndim == 1:
        return array[real]
    dim = free_name("observation", [*array.dims, *array.coords])
    positions = np.flatnonzero(real)
    cells = [xr.Variable(dim, axis) for axis in np.unravel_index(positions, array.shape)]
    return array[tuple(cells)].assign_coords({dim: positions})


def _checked_jacobian(log_jacobian: Any, log_likelihood: LogLikelihood) -> Array | float:
    """Return what to add to the value of each real observation."""
    if log_jacobian is None:
        return 0.0
    zeros = labelled(log_likelihood.example, np.zeros(log_likelihood.unobserved.size))
    if isinstance(log_jacobian, xr.DataArray) and log_jacobian.sizes == zeros.sizes:
        aligned = zeros + log_jacobian
        if aligned.shape == zeros.shape:
            shift = aligned.to_numpy().ravel()[~log_likelihood.unobserved]
            if np.isfinite(shift).all():
                return shift
    raise InputError(
        "`log_jacobian` must be a finite DataArray with the dims and coords of the observations, "
        f"{dict(zeros.sizes)}."
    )
