"""A bound on the mean squared error that holds at any sample size."""

from arviz_mcis.aliases import IData
from arviz_mcis.core.estimates import FINITE_VARIANCE_K
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.weights import kish_ess
from arviz_mcis.data.weights import read_weighted
from arviz_mcis.errors import InputError, warn
from arviz_mcis.validation import as_positive

#: Methods whose weighted points are uncorrelated.
_METHODS = ("single", "importance_sample")
#: Weights within this many times their mean are harmless, whatever tail is fitted to them.
_HARMLESS_RATIO = 5


def mse_bound(idata: IData, sup_norm: float = 1.0) -> float:
    """Bound the mean squared error of the weighted mean of every bounded function.

    This is Theorem 20 of Rudolf and Sprungk (2020): for ``n`` proposals of a stationary chain
    with single weights ``w``, the error is at most ``4 sup_norm**2 E[w**2] / (n E[w]**2)``. The
    two moments are estimated from the weights, so the result is an estimate of the bound.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``reweight(..., method="single")`` or of `importance_sample`.
    sup_norm : float, default 1
        The largest absolute value of the function. A shift leaves the error as it is, so half
        the function's range will do: 0.5 for a probability.

    Returns
    -------
    float

    Warns
    -----
    MCISWarning
        If the weights seem to have no second moment. The true bound is then infinite.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> from scipy import stats
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0])
    >>> idata = mcis.importance_sample(1000, model=target, initial=stats.norm(), random_seed=1)
    >>> round(mcis.mse_bound(idata, sup_norm=0.5), 6)
    0.001
    """
    sup_norm = as_positive("sup_norm", sup_norm)
    sample = read_weighted(idata)
    if sample.weights.method not in _METHODS:
        raise InputError(
            "The bound is not proven for these weights, since it needs uncorrelated points. Call "
            '`reweight` with `method="single"` first, or use `mcse`.'
        )
    k = fit_tail(sample.weight).k
    if k > FINITE_VARIANCE_K and sample.weight.max() > _HARMLESS_RATIO / sample.weight.size:
        warn(
            f"The weights' Pareto k is {k:.2f}. Above 0.5 their second moment is infinite, and "
            "so is the true bound. Sample again with wider proposals."
        )
    return 4 * sup_norm**2 / kish_ess(sample.weight)
