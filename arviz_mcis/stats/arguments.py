"""The arguments of ArviZ 0.23 and 1.x that the statistics do not take, and what to do instead."""

from arviz_mcis.data.arguments import Untaken, answering
from arviz_mcis.data.container import SAMPLE_DIMS

#: ArviZ's names for the trace, or the table, that a function is given first.
FIRST_NAMES = ("data", "dt", "ary", "values", "compare_dict", "comp_df", "cmp_df")

_WHOLE = "The weights belong to all chains and draws; use ArviZ on `mcis.resample(idata)`."
_LABELS = "Change the trace's coordinates, or pass a `labeller`."
_BY_LOO = (
    "It compares evidences. To compare predictions, give `az.compare` a dict of results of "
    "`mcis.loo`."
)
_OWN_WEIGHTS = "The smoothed weights must include the trace's own, so leave it out."
_CHAIN = "`az.diagnose` checks the chain with it, on the same trace."

UNTAKEN = {
    "sample_dims": Untaken(_WHOLE, (SAMPLE_DIMS, list(SAMPLE_DIMS))),
    "chain_axis": Untaken("Give arrays to `mcis.from_weights` first.", (0,)),
    "draw_axis": Untaken("Give arrays to `mcis.from_weights` first.", (1,)),
    "dask_kwargs": Untaken("One variable at a time is loaded, so leave it out.", ({},)),
    "index_origin": Untaken(_LABELS, (0,)),
    "order": Untaken(_LABELS, ("C",)),
}

arviz_arguments = answering(UNTAKEN, FIRST_NAMES)

compare_arguments = answering(
    {
        **dict.fromkeys(
            ["ic", "method", "b_samples", "alpha", "seed", "var_name"], Untaken(_BY_LOO)
        ),
        "scale": Untaken(_BY_LOO, ("log",)),
        "round_to": Untaken("Call `round` on the table.", ("auto", "none", "None")),
    },
    FIRST_NAMES,
)

loo_arguments = answering(
    {
        "log_lik_fn": Untaken("Call `mcis.compute_log_likelihood(idata, func=...)` first."),
        "log_weights": Untaken(_OWN_WEIGHTS),
        "pareto_k": Untaken(_OWN_WEIGHTS),
        "mixture": Untaken("Use `az.loo` on the draws from the mixture.", (False,)),
        "moment_match": Untaken("Use `az.loo` on the plain chain.", (False,)),
    },
    FIRST_NAMES,
)

diagnose_arguments = answering(
    {
        **UNTAKEN,
        **dict.fromkeys(
            ["rhat_max", "ess_min_ratio", "ess_threshold", "bfmi_threshold"], Untaken(_CHAIN)
        ),
        "show_diagnostics": Untaken("It prints nothing, and returns a table.", (True, False)),
        "return_diagnostics": Untaken("It always returns its table, and only that.", (False,)),
    },
    FIRST_NAMES,
)
