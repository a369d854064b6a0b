"""Take in the result of a nested sampler."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from arviz_mcis.adapters import readers
from arviz_mcis.adapters.readers.records import NestedRun, WeightedChains, labelled
from arviz_mcis.aliases import IData
from arviz_mcis.checks.nested import nested_run_check
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import log_mean, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import take_draws
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.snapshot import shuffled_rows
from arviz_mcis.data.weights import Weights
from arviz_mcis.errors import InputTypeError
from arviz_mcis.validation import check_log_weights
from arviz_mcis.weighting.finish import resampled_posterior, weighted_trace


def from_nested(result: Any, *, var_names: Sequence[str] | None = None) -> IData:
    """Build a weighted trace from a nested sampler's result, with the sampler's own evidence.

    Parameters
    ----------
    result : object
        dynesty's `Results` or sampler, nautilus's `Sampler`, the dict from UltraNest's `run` or
        its sampler, or anesthetic's `NestedSamples`.
    var_names : sequence of str, optional
        Names for the parameters of a result that has none, which otherwise form one variable
        ``x``. For other results, the variables to keep.

    Returns
    -------
    InferenceData or DataTree
        All points are in `proposals`, in the sampler's order. `posterior` holds an equally
        weighted resample in random order. The evidence's `mcse` is NaN if the sampler gives none.

    Examples
    --------
    >>> import dynesty
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> sampler = dynesty.NestedSampler(
    ...     lambda p: 2 * np.log(p[0]) + np.log1p(-p[0]),
    ...     lambda cube: cube,
    ...     ndim=1,
    ...     nlive=200,
    ...     rstate=np.random.default_rng(1),
    ... )
    >>> sampler.run_nested(print_progress=False)
    >>> found = mcis.evidence(mcis.from_nested(sampler.results, var_names=["p"]))
    >>> bool(abs(found.log_evidence - np.log(1 / 12)) < 4 * found.mcse)
    True
    """
    run = readers.read(result)
    if isinstance(run, WeightedChains):
        raise InputTypeError(
            f"This {type(result).__name__} holds weighted points, but no nested run with its "
            "evidence. Pass it to `from_weights`, or read the run with `anesthetic.read_chains`."
        )
    if run is None:
        raise InputTypeError(
            "`result` must be dynesty's `Results`, nautilus's `Sampler`, the dict from UltraNest's "
            f"`run`, or anesthetic's `NestedSamples`, got {type(result).__name__}. For plain "
            "arrays, see `from_weights`."
        )
    return nested_trace(run, var_names)


def nested_trace(run: NestedRun, var_names: Sequence[str] | None) -> IData:
    """Return the trace of `run`, whose mean weight is its evidence."""
    points = labelled(run.draws, len(run.log_weight), var_names)
    check_log_weights(run.log_weight)
    log_weight = (run.log_weight - log_mean(run.log_weight) + run.log_evidence)[None]
    shrinkage = np.zeros(log_weight.shape) if run.shrinkage is None else run.shrinkage[None]
    errors = ErrorModel("independent", shrinkage=shrinkage)
    check = nested_run_check(
        normalize(run.log_weight), run.log_likelihood, run.shrinkage, run.doubt
    )
    weights = Weights("nested", fmt.PROPOSALS, log_weight, errors, _evidence(run), (check,))
    # In the sampler's order, the resample would look like a chain that has not converged.
    order = shuffled_rows(log_weight.size)
    posterior = resampled_posterior(take_draws(points, order[None]), log_weight[:, order])
    return weighted_trace(points, weights, {"posterior": posterior})


def _evidence(run: NestedRun) -> Evidence:
    if run.error > 0 and np.isfinite(run.error):
        return Evidence(run.log_evidence, run.error, run.sampler)
    note = f"{run.sampler} gives no error for its evidence. Repeat the run to measure it."
    return Evidence(run.log_evidence, np.nan, run.sampler, warnings=(note,))
