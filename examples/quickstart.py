"""Fit Rubin's (1981) eight schools, and reweight the run for summaries and the evidence."""

import arviz as az
import pymc as pm

import arviz_mcis as mcis

EFFECT = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
STANDARD_ERROR = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]
#: By quadrature over tau, with the rest integrated in closed form.
KNOWN_LOG_EVIDENCE = -31.311347

with pm.Model(coords={"school": list("ABCDEFGH")}):
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("eta", dims="school"), dims="school")
    pm.Normal("y", theta, STANDARD_ERROR, observed=EFFECT, dims="school")
    idata = mcis.reweight(mcis.sample(random_seed=1))

print("The plain chain:")
print(az.summary(idata, var_names=["mu", "tau"]).to_string())
print("\nThe same run, weighted:")
print(mcis.summary(idata, var_names=["mu", "tau"]).to_string())
print(f"\n{mcis.evidence(idata)}\nknown value  {KNOWN_LOG_EVIDENCE:.4f}")
