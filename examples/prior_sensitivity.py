"""Does one sleeping drug beat another? From one fit to a robustness plot of the Bayes factor.

    python examples/prior_sensitivity.py [--quick] [--plot FILE]

The data are Cushny and Peebles's (1905), as Student (1908) analysed them: the hours of sleep that
each of ten patients gained with two drugs. The default Bayesian t-test puts a Cauchy prior on the
standardised difference. Its Bayes factor by quadrature is printed as a check.
"""

import argparse

import numpy as np
import pymc as pm
from default_tests import MEAN_SCALE, log_factor, t_test_model

import arviz_mcis as mcis

FIRST_DRUG = np.array([0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0])
SECOND_DRUG = np.array([1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4])
GAIN = SECOND_DRUG - FIRST_DRUG
NULL = {"delta": 0}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer priors")
    parser.add_argument("--plot", metavar="FILE", help="save the robustness plot")
    arguments = parser.parse_args()

    with t_test_model(GAIN):
        trace = pm.sample(chains=4, cores=1, random_seed=1908, progressbar=False)
        idata = mcis.reweight(trace, random_seed=1908)
        print(mcis.bayes_factor(idata, NULL, random_seed=1))

    scales = (
        [0.3, 1.4] if arguments.quick else [0.05, 0.1, 0.2, 0.3, 0.4, 0.55, 0.85, 1, 1.2, 1.5, 2]
    )
    models = {scale: t_test_model(GAIN, scale) for scale in sorted([*scales, MEAN_SCALE])}
    table = mcis.sensitivity(idata, models, null=NULL, var_names="delta", random_seed=2)
    exact = [log_factor(np.ones((GAIN.size, 1)), GAIN, scale) for scale in table.index]
    shown = table[["log_bf10", "log_bf10_mcse", "reliable", "delta_mean"]]
    print(shown.assign(quadrature=exact).round(3).to_string())

    if arguments.plot:
        axes = mcis.plot_sensitivity(
            table, reference=MEAN_SCALE, xlabel="scale of the Cauchy prior"
        )
        axes[0].figure.savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
