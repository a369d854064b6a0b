"""What `sample` makes of the other arguments of ``pm.sample``."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from arviz_mcis.aliases import IData
from arviz_mcis.data import format as fmt
from arviz_mcis.data.arguments import Untaken, answering
from arviz_mcis.data.container import draws_of, from_groups, to_groups
from arviz_mcis.data.pointwise import PREFIX, tied_to
from arviz_mcis.data.record import read_record
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.targets.pointwise import as_observer

_NUTS = Untaken(
    "It belongs to PyMC's own samplers. Choose a `proposal`, or call `pm.sample` and give its "
    "trace to `mcis.reweight`."
)
_PYMC_ONLY = "Call `pm.sample` with it, and give that trace to `mcis.reweight`."

pymc_arguments = answering(
    {
        **dict.fromkeys(["nuts", "nuts_sampler", "nuts_sampler_kwargs", "target_accept"], _NUTS),
        **dict.fromkeys(["max_treedepth", "n_init"], _NUTS),
        **dict.fromkeys(["callback", "trace", "backend", "compile_kwargs"], Untaken(_PYMC_ONLY)),
        "step": Untaken("Choose a `proposal`, or give `step=mcis.Metropolis()` to `pm.sample`."),
        "init": Untaken("Pass `initvals` to choose the starts.", ("auto",)),
        "jitter_max_retries": Untaken("Starts are retried anyway; or pass `initvals`.", (10,)),
        "var_names": Untaken("Every variable is kept. Pass `var_names` to `mcis.summary`."),
        "discard_tuned_samples": Untaken("Warm-up is not stored; `tune=0` has none.", (True,)),
        "compute_convergence_checks": Untaken("`mcis.reweight` makes them.", (True, False)),
        "keep_warning_stat": Untaken("`mcis.diagnose` lists the warnings.", (False,)),
        "return_inferencedata": Untaken("The result is always a trace of ArviZ.", (True,)),
        "mp_ctx": Untaken("Pass `executor=ProcessPoolExecutor(mp_context=...)`."),
        "blas_cores": Untaken("Pass `cores`.", ("auto",)),
        "quiet": Untaken("Pass `progressbar=False`.", (False,)),
        "progressbar_theme": Untaken("Leave it out, or pass `progressbar=False`."),
    }
)

_OTHER_IDATA_KWARGS = {
    "coords": "Give `coords` to the model.",
    "dims": "Give `dims` to the model's variables.",
    "log_prior": "Call `pm.stats.compute_log_prior` on the trace.",
    "include_transformed": f"`{fmt.PROPOSAL_STATS}` holds the unconstrained values.",
    "save_warmup": "Warm-up is not stored.",
}


def trace_extender(
    idata_kwargs: Any, model: Any, points: int, progressbar: bool
) -> Callable[[IData], IData]:
    """Check `idata_kwargs` before a run of `points`, and return a function that applies them."""
    if not isinstance(idata_kwargs, Mapping | None):
        raise InputTypeError(f"`idata_kwargs` must be a dict, got {idata_kwargs!r}.")
    options = dict(idata_kwargs or {})
    wanted = options.pop("log_likelihood", False)
    for name, value in options.items():
        if name not in _OTHER_IDATA_KWARGS or value:
            instead = _OTHER_IDATA_KWARGS.get(name, 'It takes "log_likelihood".')
            raise InputError(f"`idata_kwargs` cannot take {name!r}. {instead}")
    if not wanted:
        return lambda idata: idata
    observer = as_observer(model, {}, progressbar)
    data: Any = observer.labels.data_groups().get("observed_data", {})
    observed = list(data)
    names = observed if wanted is True else [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or not set(names) <= set(observed):
        raise InputError(
            f"`idata_kwargs` asks for the log likelihood of {names or 'the data'}, and the model's "
            f"observed variables are {observed}. Name some of them, or leave it out."
        )
    # A multivariate observation has one value for its last axis, so this may count too few.
    rows = sum(data[name].size // max(data[name].shape[1:][-1:], default=1) for name in names)
    remedy = "Leave it out of `idata_kwargs`, and pass the model to `loo`."
    check_memory(2 * points * rows, f"The log likelihood of {rows:,} observations", remedy)

    def extend(idata: IData) -> IData:
        """Add the log likelihood at the chain's draws for ArviZ, and at the proposals for `loo`."""
        groups = to_groups(idata)
        posterior = draws_of(groups, "posterior")
        proposals = draws_of(groups, fmt.PROPOSALS)
        used = np.isfinite(read_record(groups).log_density)
        try:
            at_chain = observer.log_likelihood(posterior, names=names)
            at_proposals = observer.log_likelihood(proposals, used, names)
        except Exception as error:  # No failure here is worth losing the run.
            warn(f"The trace has no log likelihood, since computing it stopped at {error!r}.")
            return idata
        groups["log_likelihood"] = at_chain
        groups[PREFIX + "log_likelihood"] = tied_to(at_proposals, proposals, used)
        return from_groups(groups, idata)

    return extend


def warn_of_bias() -> None:
    """Say that a chain without an accept step does not follow the posterior."""
    warn(
        "This chain has no accept step, so its `posterior` group is biased, and `az.` functions "
        "read that group as it is. Call `mcis.reweight` and report with `mcis.` functions, or give "
        "ArviZ `mcis.resample` of the weighted trace."
    )
