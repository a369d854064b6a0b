"""Did cold damage the Space Shuttle's O-rings? A Bayes factor from two NUTS fits.

    python examples/bayes_factor.py [--quick] [--plot FILE]

The data are the 23 flights before Challenger whose boosters were recovered (Presidential
Commission on the Space Shuttle Challenger Accident, 1986). One model gives every flight the same
risk; the other lets the log odds follow the temperature. Both are small enough for quadrature,
which is printed as a check.
"""

import argparse

import numpy as np
import pymc as pm
from scipy import special, stats

import arviz_mcis as mcis

DAMAGED_AT = [53, 57, 58, 63, 70, 70, 75]
INTACT_AT = [66, 67, 67, 67, 68, 69, 70, 70, 72, 73, 75, 76, 76, 78, 79, 81]
DAMAGED = np.repeat([1, 0], [len(DAMAGED_AT), len(INTACT_AT)])
WARMTH = (np.array(DAMAGED_AT + INTACT_AT) - 70) / 10  # In tens of degrees Fahrenheit above 70.

# A Bayes factor depends on these however much data there is: a wider prior on the slope counts
# against the model that has one.
INTERCEPT_SD, SLOPE_SD = 1.5, 2.0


def make_model(with_temperature):
    with pm.Model() as model:
        log_odds = pm.Normal("intercept", 0, INTERCEPT_SD)
        if with_temperature:
            log_odds = log_odds + pm.Normal("slope", 0, SLOPE_SD) * WARMTH
        pm.Bernoulli("damaged", logit_p=log_odds, observed=DAMAGED)
    return model


def quadrature(with_temperature):
    """Return the log evidence as the prior mean of the likelihood on a grid."""
    z = np.linspace(-7, 7, 201)
    mass = special.softmax(stats.norm.logpdf(z))
    slope = with_temperature * SLOPE_SD * z
    log_odds = INTERCEPT_SD * z[:, None, None] + slope[:, None] * WARMTH
    likelihood = special.expit((2 * DAMAGED - 1) * log_odds).prod(axis=-1)
    return np.log(mass @ likelihood @ mass)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a shorter run")
    parser.add_argument("--plot", metavar="FILE", help="save the comparison")
    arguments = parser.parse_args()

    size = {"draws": 500, "tune": 500, "chains": 2, "cores": 1} if arguments.quick else {}
    models = {"constant risk": False, "temperature": True}
    fits = {}
    for name, with_temperature in models.items():
        with make_model(with_temperature):
            trace = pm.sample(random_seed=1986, progressbar=False, **size)
            fits[name] = mcis.reweight(trace, random_seed=1986)

    table = mcis.compare(fits)
    exact = [quadrature(models[name]) for name in table.index]
    print(table.assign(quadrature=exact).round(4).to_string())
    best, other = table.index
    factor = np.exp(-table.loc[other, "log_bayes_factor"])
    print(f'\nThe data are {factor:.1f} times as probable under "{best}" as under "{other}".')

    if arguments.plot:
        mcis.plot_compare(table).figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
