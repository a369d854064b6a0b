"""Turn a trace into a weighted sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from arviz_mcis.adapters.convert import as_trace
from arviz_mcis.aliases import Array, IData, Seed
from arviz_mcis.checks.result import SMOOTHING
from arviz_mcis.checks.run import check_distinct, check_moved
from arviz_mcis.core import pareto
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import Groups, draws_of, to_groups
from arviz_mcis.data.weights import Weights, plain_chain, read_weighted, weights_to_dataset
from arviz_mcis.entry.match import match
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.runtime.workers import check_executor
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.labels import Mismatch
from arviz_mcis.targets.mismatch import with_gaps
from arviz_mcis.targets.resolve import find_model, is_numpyro_run
from arviz_mcis.validation import as_count, as_generator, check_choice, check_enough
from arviz_mcis.weighting.auto import auto
from arviz_mcis.weighting.changed.source import plain_sample, samples_of
from arviz_mcis.weighting.finish import resampled_posterior, store
from arviz_mcis.weighting.labels import Relabelled, in_one_labelling
from arviz_mcis.weighting.methods import METHODS, apply_method
from arviz_mcis.weighting.request import Request
from arviz_mcis.weighting.saved import saved_weights

#: Points that are set aside keep a derived variable of up to this many values, or of as many as the
#: model has parameters.
_MAX_DERIVED_VALUES = 100


def reweight(
    idata: IData,
    *,
    method: str = "auto",
    model: Any = None,
    correction: bool = True,
    max_components: int | None = None,
    control_variate: str | None = None,
    marginal_logpdf: Callable[[Array], Array] | None = None,
    proposal_logpdf: Callable[[Array, Array], Array] | None = None,
    draws: int | None = None,
    kernel: str = "fitted",
    bridge: bool | None = None,
    search: bool | None = None,
    log_density: Any = None,
    var_names: str | Sequence[str] | None = None,
    smooth: bool = False,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Weight a trace's proposals, or fresh points, for summaries and the evidence.

    Parameters
    ----------
    idata : InferenceData, DataTree, emcee.EnsembleSampler, numpyro.infer.MCMC or stan.fit.Fit
        Any trace. It is not changed, and weights that it already has are replaced.
    method : str, default "auto"
        - "auto": "mcis" if proposals were recorded and "lais" if not. Where those weights fail
          their checks or are less precise than the chain, summaries come from the chain. On a
          plain trace, "stein" gives the summaries where it wins.
        - "mcis" (Markov chain importance sampling): the target over the mixture of all recorded
          kernels.
        - "lais" (layered adaptive importance sampling): fresh points around the draws, bridged
          with them. It needs the model.
        - "stein": the trace's own draws, weighted by the gradient of the model or by nutpie's
          stored one. It gives no evidence. At a wall, a jump, divergences or a wrong gradient it
          warns and falls back on the chain.
        - "single": the target over each proposal's own kernel.
        - "kde": the target over a density estimate of the proposals, in low dimensions.
        - "waste_recycling": each state and its proposal, by the acceptance probability.
        - "chain": equal weights on the posterior.

        A method named here is obeyed, with a warning where it is doubtful.
    model : pymc.Model, bambi.Model, NumPyro model, stan.model.Model or Target, optional
        By default that of NumPyro's `MCMC`, or the PyMC model in context. It is refused if its
        data, parameters or log density are not those of the trace.
    correction : bool, default True
        For "mcis": remove the bias from states that follow a proposal. False gives equation 4 of
        Schuster & Klebanov.
    max_components : int, optional
        For "mcis": split the draws into interleaved groups, whose mixtures have at most this many
        components (and at least one for each chain). By default long runs are split, so that the
        cost stays linear.
    control_variate : {"linear", "log"}, optional
        For "mcis": a control variate for the uncorrected mixture density.
    marginal_logpdf : callable, optional
        For "mcis": the known log density of all proposals, from ``(n, d)`` to ``(n,)`` in
        unconstrained space. It replaces the mixture (their equation 3).
    proposal_logpdf : callable, optional
        For "mcis": the function given to `from_arrays`, needed again only after slicing.
    draws : int, optional
        For "lais": the total number of new target evaluations. With it, "auto" evaluates no
        gradients.
    kernel : {"fitted", "recorded"}, default "fitted"
        For "lais": draw from a kernel fitted to the trace, or from the recorded one.
    bridge : bool, optional
        For "lais": whether the evidence uses the trace's draws too. By default it does unless they
        seem not to follow the posterior.
    search : bool, optional
        For "lais": whether to look from the prior for modes that the draws missed. By default it
        does if the model has a proper prior and at most 20 dimensions. It takes at most half as
        many evaluations as the fresh points, out of `draws` if that is given.
    log_density : array_like or str, optional
        For the evidence of saved draws with no model: the log prior plus the log likelihood at each
        draw, with all constants, on the scale of the stored draws. An array ``(chain, draw)``, or
        the name of a sample statistic or a variable. Any weights that the trace has are kept.
    var_names : str or list of str, optional
        With `log_density`: the free parameters, if the trace holds derived variables too.
    smooth : bool, default False
        Replace the largest weights by their Pareto fit, which trades a little bias for variance in
        summaries. The checks and the evidence stay those of the raw weights.
    cores : int, optional
        Processes that evaluate the model, which must then be picklable. By default it runs in this
        process. Also the most threads for the mixture density, by default all.
    executor : Executor or pool, optional
        Where to do both instead: a `concurrent.futures.Executor`, a Dask client, or a pool with a
        `map` method. It stays open.
    random_seed : int or numpy.random.Generator, optional
        For fresh points, and for the fit behind `log_density`. The other methods are deterministic.
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        The groups of `idata`, with `importance_weights`.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, initial_point=[0.0, 0.0])
    >>> idata = mcis.reweight(mcis.sample(1000, model=target, tune=500, random_seed=1))
    >>> result = mcis.evidence(idata)
    >>> bool(abs(result.log_evidence - np.log(2 * np.pi)) < 4 * result.mcse)
    True
    """
    check_choice("method", method, ["auto", *METHODS])
    options = {
        "correction": bool(correction),
        "max_components": max_components,
        "control_variate": control_variate,
        "marginal_logpdf": marginal_logpdf,
        "proposal_logpdf": proposal_logpdf,
        "draws": draws,
        "kernel": kernel,
        "bridge": bridge,
        "search": search,
    }
    _check_options(method, options)
    check_executor(executor)
    if log_density is not None or var_names is not None:
        _check_saved(log_density, model, method, options)
        return _from_saved(as_trace(idata), log_density, var_names, smooth, random_seed)
    # A model in context stays None here, since it is treated more leniently than one passed.
    given = find_model(model, idata) if is_numpyro_run(idata) else model
    idata = as_trace(idata)
    groups = to_groups(idata)
    if method == "auto" and _is_weighted_for_good(groups, find_model(given)):
        weights = read_weighted(idata).weights
        return store(_smoothed(weights) if smooth else weights, groups, idata)
    _check_trace(groups)
    model = _matched(groups, given, method)
    if isinstance(model, Density) and model.labels is not None:
        groups = with_gaps(groups, model.labels)
    groups = _without_weights(groups)
    request = Request(
        groups,
        as_generator(random_seed),
        model,
        **options,  # type: ignore[arg-type]
        cores=None if cores is None else as_count("cores", cores),
        executor=executor,
        progressbar=progressbar,
    )
    with serial_blas():
        reads_model = method == "auto" or not METHODS[method].reads_record
        relabelled = in_one_labelling(request) if reads_model else Relabelled(request)
        request = relabelled.request
        result = auto(request) if method == "auto" else (apply_method(method, request), None)
        outcome, aside = relabelled.restore(*result)
    weights = _smoothed(outcome.weights) if smooth else outcome.weights
    if outcome.fresh_draws is not None:
        is_used = weights.source == fmt.FRESH_DRAWS
        fresh = (
            outcome.fresh_draws
            if is_used
            else _without_large_derived(outcome.fresh_draws, request.density)
        )
        groups[fmt.FRESH_DRAWS] = fmt.stamp(fresh)
    if aside is not None:
        groups[fmt.SET_ASIDE] = weights_to_dataset(aside, draws_of(groups, aside.source))
    if plain_chain(groups) is None and weights.source == fmt.PROPOSALS:
        points = draws_of(groups, weights.source)
        groups["posterior"] = resampled_posterior(points, weights.log_weight)
    return store(weights, groups, idata)


def _matched(groups: Groups, model: Any, method: str) -> Any:
    """Return the trace's model, if `model` or the one in context is that, and None for no model."""
    if method == "chain" or find_model(model) is None:
        return find_model(model)
    recycled = fmt.PROPOSAL_STATS in groups and method not in ("lais", "stein")
    if plain_chain(groups) is not None:  # Earlier weights say nothing of the sampler's model.
        groups = _without_weights(groups)
    try:
        return match(groups, model, approximate=True, recycled=recycled)
    except Mismatch as error:
        if model is not None or not recycled:
            raise
        warn(
            f"{error.finding} It was not used, and the result is that of the model that was "
            "sampled."
        )
        return None


def _without_weights(groups: Groups) -> Groups:
    earlier = (fmt.WEIGHTS, fmt.SET_ASIDE, fmt.FRESH_DRAWS)
    return {name: group for name, group in groups.items() if name not in earlier}


def _without_large_derived(points: xr.Dataset, density: Density) -> xr.Dataset:
    """Drop the large derived variables from points that no summary will read."""
    most = points.sizes["chain"] * points.sizes["draw"] * max(density.dim, _MAX_DERIVED_VALUES)
    large = [x for x in points if x not in density.blocks and points[x].size > most]
    kept = points.drop_vars(large)
    return kept.drop_dims(set(kept.dims) - {dim for x in kept.values() for dim in x.dims})


def _check_options(method: str, options: dict[str, Any]) -> None:
    check_choice("control_variate", options["control_variate"], (None, "linear", "log"))
    check_choice("search", options["search"], (None, True, False))
    check_choice("kernel", options["kernel"], ("fitted", "recorded"))
    for name in ("max_components", "draws"):
        if options[name] is not None:
            options[name] = as_count(name, options[name])
    for name in ("marginal_logpdf", "proposal_logpdf"):
        if not (options[name] is None or callable(options[name])):
            raise InputTypeError(
                f"`{name}` must be a function, got {type(options[name]).__name__}."
            )
    if options["marginal_logpdf"] is not None and options["control_variate"] is not None:
        raise InputError(
            "`marginal_logpdf` leaves no mixture for `control_variate`. Pass only one."
        )
    for name, value in options.items():
        if (
            method != "auto"
            and name not in METHODS[method].options
            and value != getattr(Request, name)
        ):
            owner = next(key for key, entry in METHODS.items() if name in entry.options)
            raise InputError(
                f'`{name}` belongs to `method="{owner}"`, not "{method}". Leave one of them out.'
            )


def _check_saved(log_density: Any, model: Any, method: str, options: dict[str, Any]) -> None:
    if log_density is None:
        raise InputError("`var_names` belongs to `log_density`. Pass both, or neither.")
    if callable(log_density):
        raise InputTypeError(
            "`log_density` takes saved values. Pass a function as "
            "`model=mcis.Target(log_density, initial_point)`."
        )
    others = [name for name, value in options.items() if value != getattr(Request, name)]
    others += ["model"] * (model is not None) + ["method"] * (method not in ("auto", "chain"))
    if others:
        raise InputError(
            f"`log_density` keeps the draws and runs no model, so `{others[0]}` has no use beside "
            "it. Leave one of them out; a model gives the more precise evidence."
        )


def _from_saved(
    idata: IData, log_density: Any, var_names: Any, smooth: bool, random_seed: Seed
) -> IData:
    """Add the evidence to a chain, or to points that have weights and no chain."""
    groups = to_groups(idata)
    if plain_chain(groups) is None:
        sample = samples_of(idata)[0]
    else:
        _check_trace(groups)
        sample = plain_sample(groups)
    names = [var_names] if isinstance(var_names, str) else var_names and list(var_names)
    with serial_blas():
        weights = saved_weights(sample, groups, log_density, names, as_generator(random_seed))
    for name in {fmt.SET_ASIDE, fmt.FRESH_DRAWS} - {weights.source}:
        groups.pop(name, None)
    return store(_smoothed(weights) if smooth else weights, groups, idata)


def _is_weighted_for_good(groups: Groups, model: Any) -> bool:
    """Whether the trace has weights, and nothing to make better ones from."""
    if fmt.WEIGHTS not in groups or fmt.PROPOSAL_STATS in groups:
        return False
    return model is None


def _check_trace(groups: Groups) -> None:
    points = draws_of(groups, fmt.PROPOSALS if fmt.PROPOSAL_STATS in groups else "posterior")
    check_enough(points.sizes["chain"] * points.sizes["draw"])
    if (posterior := plain_chain(groups)) is not None:
        check_moved(posterior)
    check_distinct(points)


def _smoothed(weights: Weights) -> Weights:
    if SMOOTHING.find(weights.checks):
        return weights
    errors = weights.errors
    if errors.alternative is not None:
        errors = replace(errors, alternative=pareto.smooth(errors.alternative))
    log_weight = pareto.smooth(weights.log_weight)
    note = SMOOTHING.noted((log_weight != weights.log_weight).sum())
    return replace(weights, log_weight=log_weight, errors=errors, checks=(*weights.checks, note))
