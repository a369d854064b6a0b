"""How contagious was it? Fit an epidemic model whose solver gives no gradient.

    python examples/ode_inverse.py [--quick] [--plot FILE]

In 1978 influenza swept through an English boarding school of 763 boys. The daily counts of boys
in bed (British Medical Journal, 4 March 1978) are modelled as negative binomial around the
infected group of an SIR model. Each evaluation solves the ODE, so rejected proposals are worth
keeping: reweighting them tightens every estimate and gives the evidence, with no further solve.
"""

import argparse
import math

import numpy as np
import xarray as xr
from scipy import integrate, special

import arviz_mcis as mcis

BOYS = 763
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
DAYS = np.arange(IN_BED.size + 1.0)

# Infections and recoveries per day, boys infected on day 0, and the counts' dispersion.
NAMES = ["log_beta", "log_gamma", "log_seed", "log_dispersion"]
PRIOR_MEAN = np.log([1.5, 0.5, 1.0, 10.0])
PRIOR_SD = np.array([0.5, 0.5, 1.0, 1.0])


def slope(state, _, beta, gamma):
    susceptible, infected = state.tolist()
    infections = beta * susceptible * infected / BOYS
    return -infections, infections - gamma * infected


def solve(beta, gamma, seed):
    """Return the number infected on each day with a count."""
    path = integrate.odeint(slope, [BOYS - seed, seed], DAYS, (beta, gamma), rtol=1e-6, atol=1e-6)
    return path[1:, 1]


def log_density(x):
    """Return log prior plus log likelihood, with the constants that the evidence needs."""
    z = (x - PRIOR_MEAN) / PRIOR_SD
    if np.abs(z).max() > 6:  # This cuts 1e-8 off the prior, and spares the solver absurd rates.
        return -np.inf
    beta, gamma, seed, dispersion = np.exp(x).tolist()
    mean = np.maximum(solve(beta, gamma, seed), 1e-6)
    log_likelihood = (
        special.gammaln(IN_BED + dispersion)
        - special.gammaln(IN_BED + 1)
        - math.lgamma(dispersion)
        - dispersion * np.log1p(mean / dispersion)
        - IN_BED * np.log1p(dispersion / mean)
    )
    log_prior = -0.5 * z**2 - np.log(PRIOR_SD * math.sqrt(2 * math.pi))
    return log_prior.sum() + log_likelihood.sum()


def make_target():
    """Return the model, started at the prior's centre."""
    return mcis.Target(log_density, PRIOR_MEAN, var_names=NAMES)


def epidemic_numbers(draws):
    """Return the basic reproduction number and the days a boy stays infectious."""
    numbers = {
        "R0": np.exp(draws["log_beta"] - draws["log_gamma"]),
        "infectious days": np.exp(-draws["log_gamma"]),
    }
    return xr.Dataset(numbers).to_dataarray("quantity")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a shorter run")
    parser.add_argument("--plot", metavar="FILE", help="save the posterior densities")
    arguments = parser.parse_args()

    size = {"draws": 1000, "tune": 1000, "chains": 2} if arguments.quick else {}
    trace = mcis.sample(model=make_target(), random_seed=1978, **size)
    idata = mcis.reweight(trace)
    print(mcis.summary(idata).to_string(), mcis.evidence(idata), sep="\n\n")

    for name, result in ("plain chain", mcis.reweight(trace, method="chain")), ("weighted", idata):
        print(f"\n{name}")
        print(mcis.expectation(result, epidemic_numbers).to_dataframe().round(4))

    if arguments.plot:
        axes = mcis.plot_posterior(idata, plain=True, grid=(2, 2))
        axes[0, 0].figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
