"""The checks of an evidence from saved draws and their log densities alone."""

from arviz_mcis.checks.rule import Rule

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
    remedy="Correct it for that, and pass the array as `log_density`.",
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
