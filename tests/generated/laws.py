"""Each prior and likelihood, as source code for SciPy, PyMC and NumPyro.

A new library is one more field in each row.
"""

from typing import NamedTuple


class Law(NamedTuple):
    """A prior. The fields in braces are its arguments, and PyMC's lacks the variable's name."""

    scipy: str
    pymc: str
    numpyro: str


LAWS = {
    "normal": Law("stats.norm({loc}, {scale})", "Normal({loc}, {scale})", "Normal({loc}, {scale})"),
    "student": Law(
        "stats.t(3, {loc}, {scale})",
        "StudentT(nu=3, mu={loc}, sigma={scale})",
        "StudentT(3, {loc}, {scale})",
    ),
    "cauchy": Law(
        "stats.cauchy({loc}, {scale})", "Cauchy({loc}, {scale})", "Cauchy({loc}, {scale})"
    ),
    "laplace": Law(
        "stats.laplace({loc}, {scale})", "Laplace({loc}, {scale})", "Laplace({loc}, {scale})"
    ),
    "uniform": Law(
        "stats.uniform({low}, {width})",
        "Uniform({low}, {low} + {width})",
        "Uniform({low}, {low} + {width})",
    ),
    "normal above": Law(
        "stats.truncnorm(({low} - {loc}) / {scale}, np.inf, {loc}, {scale})",
        "TruncatedNormal({loc}, {scale}, lower={low})",
        "TruncatedNormal({loc}, {scale}, low={low})",
    ),
    "normal within": Law(
        "stats.truncnorm(({low} - {loc}) / {scale}, ({low} + {width} - {loc}) / {scale}, {loc}, "
        "{scale})",
        "TruncatedNormal({loc}, {scale}, lower={low}, upper={low} + {width})",
        "TruncatedNormal({loc}, {scale}, low={low}, high={low} + {width})",
    ),
    "half normal": Law("stats.halfnorm(0, {scale})", "HalfNormal({scale})", "HalfNormal({scale})"),
    "half cauchy": Law(
        "stats.halfcauchy(0, {scale})", "HalfCauchy({scale})", "HalfCauchy({scale})"
    ),
    "exponential": Law(
        "stats.expon(0, {scale})", "Exponential(1 / {scale})", "Exponential(1 / {scale})"
    ),
    "gamma": Law(
        "stats.gamma({shape}, 0, {scale})",
        "Gamma({shape}, 1 / {scale})",
        "Gamma({shape}, 1 / {scale})",
    ),
    "inverse gamma": Law(
        "stats.invgamma({shape}, 0, {scale})",
        "InverseGamma({shape}, {scale})",
        "InverseGamma({shape}, {scale})",
    ),
    "lognormal": Law(
        "stats.lognorm({shape}, 0, {scale})",
        "LogNormal(log({scale}), {shape})",
        "LogNormal(log({scale}), {shape})",
    ),
    "beta": Law("stats.beta({a}, {b})", "Beta({a}, {b})", "Beta({a}, {b})"),
}


class Family(NamedTuple):
    """A likelihood of the response `y`, given the linear predictor `eta`.

    Attributes
    ----------
    link : {"identity", "log", "count", "logit"}
        Under "identity" `eta` has the unit of `y`, and under "log" its exponential has.
    parameters : dict
        The role of each further parameter, as small.py knows them.
    simulate : str
        Draws `y`. Where it is cut off, that is at `limit`.
    scipy : str
        The log density of each row.
    imputed : bool
        Whether PyMC makes a continuous parameter of a missing value.
    """

    link: str
    parameters: dict[str, str]
    simulate: str
    scipy: str
    pymc: str
    numpyro: str
    imputed: bool = False


NEGATIVE_BINOMIAL = "stats.nbinom(alpha, alpha / (alpha + exp(eta)))"
#: SciPy's arguments lose the mean to rounding where it is far below `alpha`, so this spells it out.
LOG_ZERO = "-alpha * np.log1p(exp(eta) / alpha)"
LOG_COUNT = (
    "(special.xlogy(y, exp(eta) / (alpha + exp(eta))) - special.betaln(alpha, y + 1)"
    f" - log(alpha + y) + {LOG_ZERO})"
)

FAMILIES = {
    "normal": Family(
        "identity",
        {"sigma": "scale"},
        "rng.normal(eta, sigma)",
        "stats.norm.logpdf(y, eta, sigma)",
        "Normal(eta, sigma)",
        "Normal(eta, sigma)",
        imputed=True,
    ),
    "student": Family(
        "identity",
        {"sigma": "scale"},
        "eta + sigma * rng.standard_t(4, eta.shape)",
        "stats.t.logpdf(y, 4, eta, sigma)",
        "StudentT(nu=4, mu=eta, sigma=sigma)",
        "StudentT(4, eta, sigma)",
        imputed=True,
    ),
    "censored normal": Family(
        "identity",
        {"sigma": "scale"},
        "np.minimum(rng.normal(eta, sigma), limit)",
        "np.where(y < limit, stats.norm.logpdf(y, eta, sigma), "
        "stats.norm.logsf(limit, eta, sigma))",
        "Censored(pm.Normal.dist(eta, sigma), None, limit)",
        "RightCensoredDistribution(dist.Normal(eta, sigma), y >= limit)",
    ),
    "truncated normal": Family(
        "identity",
        {"sigma": "scale"},
        "stats.truncnorm.rvs(-np.inf, (limit - eta) / sigma, eta, sigma, random_state=rng)",
        "stats.norm.logpdf(y, eta, sigma) - stats.norm.logcdf(limit, eta, sigma)",
        "TruncatedNormal(eta, sigma, upper=limit)",
        "TruncatedNormal(eta, sigma, high=limit)",
    ),
    "contaminated normal": Family(
        "identity",
        {"sigma": "scale", "psi": "probability"},
        "rng.normal(eta, np.where(rng.random(eta.shape) < psi, sigma, 5 * sigma))",
        "np.logaddexp(log(psi) + stats.norm.logpdf(y, eta, sigma), "
        "log(1 - psi) + stats.norm.logpdf(y, eta, 5 * sigma))",
        "Mixture(stack([psi, 1 - psi]), "
        "[pm.Normal.dist(eta, sigma), pm.Normal.dist(eta, 5 * sigma)])",
        "MixtureGeneral(dist.Categorical(stack([psi, 1 - psi])), "
        "[dist.Normal(eta, sigma), dist.Normal(eta, 5 * sigma)])",
    ),
    "two normals": Family(
        "identity",
        {"c": "ordered", "psi": "probability"},
        "rng.normal(eta + np.where(rng.random(eta.shape) < psi, c[0], c[1]), unit / 2)",
        "np.logaddexp(log(psi) + stats.norm.logpdf(y, eta + c[0], unit / 2), "
        "log(1 - psi) + stats.norm.logpdf(y, eta + c[1], unit / 2))",
        "Mixture(stack([psi, 1 - psi]), "
        "[pm.Normal.dist(eta + c[0], unit / 2), pm.Normal.dist(eta + c[1], unit / 2)])",
        "MixtureGeneral(dist.Categorical(stack([psi, 1 - psi])), "
        "[dist.Normal(eta + c[0], unit / 2), dist.Normal(eta + c[1], unit / 2)])",
    ),
    "lognormal": Family(
        "log",
        {"spread": "shape"},
        "rng.lognormal(eta, spread)",
        "stats.norm.logpdf(log(y), eta, spread) - log(y)",
        "LogNormal(eta, spread)",
        "LogNormal(eta, spread)",
    ),
    "gamma": Family(
        "log",
        {"alpha": "shape"},
        "rng.gamma(alpha, exp(eta) / alpha)",
        "stats.gamma.logpdf(y, alpha, 0, exp(eta) / alpha)",
        "Gamma(alpha, alpha / exp(eta))",
        "Gamma(alpha, alpha / exp(eta))",
    ),
    "censored weibull": Family(
        "log",
        {"alpha": "shape"},
        "np.minimum(exp(eta) * rng.weibull(alpha, eta.shape), limit)",
        "np.where(y < limit, stats.weibull_min.logpdf(y, alpha, 0, exp(eta)), "
        "stats.weibull_min.logsf(limit, alpha, 0, exp(eta)))",
        "Censored(pm.Weibull.dist(alpha, exp(eta)), None, limit)",
        "RightCensoredDistribution(dist.Weibull(exp(eta), alpha), y >= limit)",
    ),
    "hurdle lognormal": Family(
        "log",
        {"spread": "shape", "psi": "probability"},
        "rng.lognormal(eta, spread) * (rng.random(eta.shape) < psi)",
        "np.where(y > 0, log(psi) + stats.norm.logpdf(log(y), eta, spread) - log(y), log(1 - psi))",
        "HurdleLogNormal(psi, eta, spread)",
        "HurdleLogNormal(1 - psi, eta, spread)",
    ),
    "poisson": Family(
        "count",
        {},
        "rng.poisson(exp(eta))",
        "stats.poisson.logpmf(y, exp(eta))",
        "Poisson(exp(eta))",
        "Poisson(exp(eta))",
    ),
    "negative binomial": Family(
        "count",
        {"alpha": "shape"},
        f"{NEGATIVE_BINOMIAL}.rvs(random_state=rng)",
        LOG_COUNT,
        "NegativeBinomial(mu=exp(eta), alpha=alpha)",
        "NegativeBinomial2(exp(eta), alpha)",
    ),
    "zero-inflated poisson": Family(
        "count",
        {"psi": "probability"},
        "rng.poisson(exp(eta)) * (rng.random(eta.shape) < psi)",
        "np.logaddexp(log(psi) + stats.poisson.logpmf(y, exp(eta)), log((y == 0) * (1 - psi)))",
        "ZeroInflatedPoisson(psi, exp(eta))",
        "ZeroInflatedPoisson(1 - psi, exp(eta))",
    ),
    "zero-inflated negative binomial": Family(
        "count",
        {"alpha": "shape", "psi": "probability"},
        f"{NEGATIVE_BINOMIAL}.rvs(random_state=rng) * (rng.random(eta.shape) < psi)",
        f"np.logaddexp(log(psi) + {LOG_COUNT}, log((y == 0) * (1 - psi)))",
        "ZeroInflatedNegativeBinomial(psi=psi, mu=exp(eta), alpha=alpha)",
        "ZeroInflatedNegativeBinomial2(exp(eta), alpha, gate=1 - psi)",
    ),
    "hurdle poisson": Family(
        "count",
        {"psi": "probability"},
        "(1 + rng.poisson(exp(eta))) * (rng.random(eta.shape) < psi)",
        "np.where(y > 0, log(psi) + stats.poisson.logpmf(y, exp(eta)) - log(-np.expm1(-exp(eta))), "
        "log(1 - psi))",
        "HurdlePoisson(psi, exp(eta))",
        "HurdlePoisson(1 - psi, exp(eta))",
    ),
    "hurdle negative binomial": Family(
        "count",
        {"alpha": "shape", "psi": "probability"},
        f"(1 + {NEGATIVE_BINOMIAL}.rvs(random_state=rng)) * (rng.random(eta.shape) < psi)",
        f"np.where(y > 0, log(psi) + {LOG_COUNT} - log(-np.expm1({LOG_ZERO})), log(1 - psi))",
        "HurdleNegativeBinomial(psi=psi, mu=exp(eta), alpha=alpha)",
        "HurdleNegativeBinomial2(1 - psi, exp(eta), alpha)",
    ),
    "bernoulli": Family(
        "logit",
        {},
        "rng.binomial(1, expit(eta))",
        "special.log_expit((2 * y - 1) * eta)",
        "Bernoulli(logit_p=eta)",
        "Bernoulli(logits=eta)",
    ),
    "binomial": Family(
        "logit",
        {},
        "rng.binomial(12, expit(eta))",
        "stats.binom.logpmf(y, 12, expit(eta))",
        "Binomial(12, logit_p=eta)",
        "Binomial(12, logits=eta)",
    ),
    "beta": Family(
        "logit",
        {"alpha": "shape"},
        "rng.beta(5 * alpha * expit(eta), 5 * alpha * expit(-eta)).clip(0.001, 0.999)",
        "stats.beta.logpdf(y, 5 * alpha * expit(eta), 5 * alpha * expit(-eta))",
        "Beta(5 * alpha * expit(eta), 5 * alpha * expit(-eta))",
        "Beta(5 * alpha * expit(eta), 5 * alpha * expit(-eta))",
    ),
    "ordinal": Family(
        "logit",
        {"c": "ordered"},
        "np.digitize(rng.logistic(eta), c)",
        "log(np.where(y == 0, expit(c[0] - eta), "
        "np.where(y == 1, expit(c[1] - eta) - expit(c[0] - eta), expit(eta - c[1]))))",
        "OrderedLogistic(eta=eta, cutpoints=c, compute_p=False)",
        "OrderedLogistic(eta, c)",
    ),
}
