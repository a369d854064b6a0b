"""The checks of an evidence from saved draws and their log densities alone."""

from dataclasses import replace

import numpy as np
import xarray as xr

from arviz_mcis.checks.rule import Rule
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import Groups
from arviz_mcis.data.weights import Check

# Stricter limits flag sound chains, and looser ones let wrong error bars through.
# examples/benchmarks/saved_chains.py counts both.

SAVED_DENSITY = Rule(
    "saved_density",
    measures="None",
    when="A note that you vouch for `log_density`. It fails the evidence if that is a sampler's "
    "own statistic, which may include the Jacobian of a bounded parameter.",
    problem="You vouch that `log_density` is the log prior plus the log likelihood, with all "
    "constants, on the scale of the stored draws. No model was run, so neither that nor modes "
    "that the draws missed can be checked.",
    scope="evidence",
    footnote=True,
)
SAMPLER_DENSITY = Rule(
    SAVED_DENSITY.name,
    SAVED_DENSITY.measures,
    SAVED_DENSITY.when,
    problem="`{name}` is the sampler's own log density, which {cause}.",
    remedy="Give `reweight` the model, or correct the values and pass them as a NumPy array.",
    scope="evidence",
)
RECIPROCAL = Rule(
    "reciprocal",
    measures="Effective draws behind the reciprocal of the evidence",
    when="Fails the evidence under {limit}, with a heavy tail, or with an error above 0.025.",
    ok="A density fitted to the draws integrates the saved one precisely.",
    problem="The draws alone give no sound evidence ({value:.0f} effective draws, Pareto k "
    "{k:.2f}, error {mcse:.2g}).",
    remedy="Use a longer chain, or give `reweight` the model.",
    limit=200,
    scope="evidence",
    vouches=True,
)
CONTAINED = Rule(
    "contained",
    measures="Largest gap between the fitted density and the draws reweighted to it, in standard "
    "errors",
    when="Fails the evidence at a significance level of {limit:.1%}.",
    ok="The draws follow `log_density`, and fill the region that the estimate rests on.",
    problem="The draws do not follow `log_density` ({value:.0f} standard errors off). They may "
    "include warm-up or derived variables, or the density may be on another scale, or the support "
    "may have a curved edge or a hole.",
    remedy="Keep only the free parameters with `var_names`, or give `reweight` the model.",
    limit=1e-3,
    scope="evidence",
)
RULES = (SAVED_DENSITY, CONTAINED, RECIPROCAL)
_PART = replace(
    SAMPLER_DENSITY,
    problem="`{name}` names a log likelihood or a log prior, and `log_density` must be their sum.",
    remedy="Add the other with its constants, even if it is flat, and pass a NumPy array.",
)

_JACOBIAN = "holds the Jacobian of any bounded parameter"
_CONVENTIONS = "may lack constants, have the other sign, or hold the Jacobians of bounds"
#: Statistics that only one kind of sampler writes, and how each differs from the log density.
_STATISTICS = {
    "lp__": f"{_JACOBIAN}, and lacks the constants of `~` statements",
    "log_p__": _JACOBIAN,
    "model_logp": _JACOBIAN,
    "potential_energy": f"has the other sign, and {_JACOBIAN}",
    "minuslogpost": "has the other sign",
    **dict.fromkeys(["lp_approx__", "log_g__"], "is that of its approximation"),
    **dict.fromkeys(["energy", "energy__"], "has the other sign, and holds the momentum's too"),
}
#: The same for `lp` and `logp`, by a part of the name of the library that wrote them.
_LIBRARIES = {
    **dict.fromkeys(["stan", "numpyro"], _CONVENTIONS),
    **dict.fromkeys(["pymc", "nutpie", "blackjax", "arviz_mcis"], _JACOBIAN),
}
#: Names of one of the two terms, in lower case and without underscores.
_PARTS = {"logl", "loglik", "loglike", "loglikelihood", "lnlike", "lprior", "logprior", "lnprior"}


def is_statistic(name: str) -> bool:
    """Whether a column is no parameter: Stan's statistics, and PyMC's transformed values."""
    return name.endswith("__") or name == ".draw"


def density_check(name: object, groups: Groups) -> Check:
    """Note that the user vouches for the density, unless its `name` is known to mislead."""
    name = str(name)
    if name in _STATISTICS:
        return SAMPLER_DENSITY.failed(name=name, cause=_STATISTICS[name])
    if name.lower().replace("_", "") in _PARTS:
        return _PART.failed(name=name)
    if name in ("lp", "logp") and not _is_untransformed(groups):
        for group in ("sample_stats", "posterior"):
            library = str(groups.get(group, xr.Dataset()).attrs.get("inference_library")).lower()
            if cause := next((_LIBRARIES[each] for each in _LIBRARIES if each in library), None):
                return SAMPLER_DENSITY.failed(name=name, cause=cause)
    return SAVED_DENSITY.noted()


def _is_untransformed(groups: Groups) -> bool:
    """Whether a record shows that the sampler moved on the scale of the stored draws.

    The draws alone cannot: far inside its bounds, a parameter looks free and has a Jacobian.
    """
    if "proposal" not in groups.get(fmt.PROPOSAL_STATS, ()) or fmt.PROPOSALS not in groups:
        return False
    moved, stored = (groups[name].isel(draw=-1) for name in (fmt.PROPOSAL_STATS, fmt.PROPOSALS))
    values = np.concatenate([np.ravel(each) for each in stored.data_vars.values()])
    return bool(np.isin(moved["proposal"], values).all())
