"""End to end: effective draws for the worst posterior mean, from the real error over repeats.

Every sampler gets 28,000 evaluations where it counts them, warm-up included, and one core.
"""

import logging
import warnings
from functools import partial

import numpy as np
import ode_inverse
import pymc as pm
import pytensor.tensor as pt
import real_models
from pytensor.graph import Apply, Op
from scipy import stats
from timing import row, table, timed

import arviz_mcis as mcis
from arviz_mcis.checks.run import scalars
from arviz_mcis.targets.resolve import as_density

RUN = {"draws": 5000, "tune": 2000, "chains": 4, "cores": 1, "progressbar": False}
BUDGET = RUN["chains"] * (RUN["draws"] + RUN["tune"])


class BlackBox(Op):
    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(ode_inverse.log_density(inputs[0]), float)


def ode():
    with pm.Model() as model:
        x = pm.Flat("x", shape=4, initval=ode_inverse.PRIOR_MEAN)
        pm.Potential("posterior", BlackBox()(x))
    return model


def regression():
    """A linear regression on 29 correlated columns with unknown noise: 30 dimensions."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((300, 29)) + 0.7 * rng.standard_normal((300, 1))
    outcome = design @ rng.standard_normal(29) + rng.standard_normal(300)
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 3, shape=29), pm.HalfNormal("sigma", 3)
        pm.Normal("y", design @ beta, sigma, observed=outcome)
    return model


def means(model, draws):
    return scalars(draws, [rv.name for rv in model.free_RVs], 10**4).mean(axis=(1, 2))


def weighted(model, idata, power=1):
    found = [mcis.expectation(idata, lambda d, rv=rv: d[rv.name] ** power) for rv in model.free_RVs]
    return np.concatenate([np.ravel(each["mean"]) for each in found])


def ours(model):
    def run(seed):
        idata = mcis.sample(model=model, random_seed=seed, **RUN)
        idata = mcis.reweight(idata, cores=1, progressbar=False)
        return lambda: (weighted(model, idata), idata["posterior"].attrs["n_evaluations"])

    return run


def pymc_step(kind, model):
    # Stock Metropolis evaluates once for each coordinate. Building a step compiles it.
    each = as_density(model).dim if kind is pm.Metropolis else 1
    size = {"draws": RUN["draws"] // each, "tune": RUN["tune"] // each}
    step = kind(model=model)

    def run(seed):
        quiet = {"compute_convergence_checks": False, "random_seed": seed}
        idata = pm.sample(model=model, step=step, **quiet, **{**RUN, **size})
        return lambda: (means(model, idata["posterior"]), 4 * each * sum(size.values()))

    return run


def ensemble(model):
    import emcee

    density = as_density(model)
    walkers = max(32, 2 * density.dim + 4)

    def run(seed):
        start = density.initial_points(walkers, np.random.default_rng(seed))[0]
        sampler = emcee.EnsembleSampler(
            walkers,
            density.dim,
            lambda x: np.fmax(density.evaluate_batch(x).log_density, -np.inf),
            vectorize=True,
        )
        state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
        sampler.run_mcmc(state, BUDGET // walkers)
        points = sampler.get_chain(discard=BUDGET // walkers * 2 // 7, flat=True)

        def report():
            outputs = density.evaluate_batch(points).outputs
            return means(model, density.to_dataset(points[None], outputs[None])), BUDGET

        return report

    return run


def nuts(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)

    def run(seed):
        idata = nutpie.sample(
            compiled, draws=5000, chains=4, cores=1, seed=seed, progress_bar=False
        )
        steps = sum(int(idata[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
        return lambda: (means(model, idata["posterior"]), steps)

    return run


SAMPLERS = {
    "arviz-mcis": ours,
    "pm.Metropolis": partial(pymc_step, pm.Metropolis),
    "DEMetropolisZ": partial(pymc_step, pm.DEMetropolisZ),
    "emcee": ensemble,
    "nutpie": nuts,
}


def measure(prepare, model, repeats):
    """Return the means of each run, the evaluations of one, and its cold and warm seconds."""
    run, cold = timed(partial(prepare, model))
    results = [timed(partial(run, seed)) for seed in range(1, repeats + 1)]
    estimates, evaluations = zip(*(report() for report, _ in results), strict=True)
    warm = np.median([seconds for _, seconds in results[1:]])
    return np.array(estimates), np.mean(evaluations), cold + results[0][1], warm


def samplers(args):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    models = {"Pima": real_models.pima, "schools": real_models.eight_schools}
    models |= {"radiata": partial(real_models.radiata_pine, args.radiata)} if args.radiata else {}
    models |= {"ODE": ode, "regression": regression}
    table("Model", "Sampler", "ESS per evaluation", "Our lead: per evaluation", "warm", "cold")
    leads = {}
    for name in args.models or models:
        model, found = models[name](), {}
        for sampler, prepare in SAMPLERS.items():
            if (name, sampler) != ("ODE", "nutpie"):
                # The close race gets all the repeats; a lead of hundreds needs fewer.
                close = sampler in ("arviz-mcis", "nutpie") and name != "ODE"
                found[sampler] = measure(prepare, model, args.repeats // (1 if close else 4))
        # The truth is a run 20 times as long; nutpie's errors would show if it were off.
        long = mcis.reweight(mcis.sample(100_000, model=model, random_seed=0, progressbar=False))
        truth = weighted(model, long)
        variance, rates = weighted(model, long, 2) - truth**2, {}
        for sampler, (estimates, evaluations, cold, warm) in found.items():
            ess = (variance / ((estimates - truth) ** 2).mean(axis=0)).min()
            rates[sampler] = ess / np.array([evaluations, warm, cold])
            lead = rates["arviz-mcis"] / rates[sampler]
            leads.setdefault(sampler, []).append(lead)
            row(name, sampler, rates[sampler][0], *lead)
    for sampler in list(leads)[1:]:
        row("geometric mean", sampler, "", *stats.gmean(leads[sampler]))
