"""One regression in each library, each kind of trace of it, and models that are not its own.

The posterior is normal, so the traces are made of exact draws, and the right answers are known.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from tempfile import TemporaryDirectory

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, to_groups

QUIET = {"random_seed": 1, "progressbar": False}
LABELS = ("c", "a", "b")
X = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, -1], [2, 0, 1]] * 2, float)
X[6:] *= -0.8
DOSE = np.linspace(-1, 3, 12)
Y = X @ [-2, 1, 4] + 1.5 * DOSE + np.sin(np.arange(12))


@dataclass(frozen=True, eq=False)
class Spec:
    """``y ~ Normal(x @ b + slope * dose, noise)``. In PyMC `dose` is data, and `x` a constant."""

    y: np.ndarray = field(default_factory=Y.copy)
    x: np.ndarray = field(default_factory=X.copy)
    dose: np.ndarray = field(default_factory=DOSE.copy)
    prior_sd: float = 3.0
    noise: float = 0.5
    constant: float = 0.0
    slope: str | None = "slope"
    offset: bool = False
    labels: tuple[str, ...] = LABELS
    factor: float = 2.0

    def rows(self, rows):
        return replace(self, y=self.y[rows], x=self.x[rows], dose=self.dose[rows])

    @property
    def design(self):
        return np.c_[self.x, self.dose]

    @property
    def posterior(self):
        precision = self.design.T @ self.design / self.noise**2 + np.eye(4) / self.prior_sd**2
        covariance = np.linalg.inv(precision)
        return stats.multivariate_normal(
            covariance @ self.design.T @ self.y / self.noise**2, covariance
        )

    @property
    def log_evidence(self):
        variance = self.prior_sd**2 * self.design @ self.design.T
        variance += self.noise**2 * np.eye(len(self.y))
        return stats.multivariate_normal(cov=variance).logpdf(self.y) + self.constant

    def log_density(self, points):
        return self.posterior.logpdf(points) + self.log_evidence

    def log_bayes_factor(self, index, value):
        """The Savage-Dickey ratio against ``point[index] == value``."""
        mean, sd = self.posterior.mean[index], self.posterior.cov[index, index] ** 0.5
        return stats.norm.logpdf(value, 0, self.prior_sd) - stats.norm.logpdf(value, mean, sd)


OWN = Spec()
OTHERS = {
    "other observed values": replace(OWN, y=Y + X[:, 0]),
    "more rows": OWN.rows(np.arange(15) % 12),
    "fewer rows": OWN.rows(np.s_[:9]),
    "rows permuted": replace(OWN, y=np.roll(Y, 1)),
    "changed data": replace(OWN, dose=DOSE / 2),
    "changed predictor": replace(OWN, x=X * [0.5, 1, 1]),
    "predictors swapped": replace(OWN, x=X[:, [1, 0, 2]]),
    "other prior": replace(OWN, prior_sd=0.3),
    "other likelihood": replace(OWN, noise=5.0),
    "constant factor": replace(OWN, constant=-3.0),
    "other derived": replace(OWN, factor=3.0),
    "parameter added": replace(OWN, offset=True),
    "parameter dropped": replace(OWN, slope=None),
    "parameter renamed": replace(OWN, slope="gain"),
    "parameter reshaped": replace(OWN, x=X[:, :2], labels=LABELS[:2]),
    "labels reordered": replace(OWN, labels=("a", "c", "b")),
}


def _pymc(spec):
    import pymc as pm

    with pm.Model(coords={"term": spec.labels}) as model:
        b = pm.Normal("b", 0, spec.prior_sd, dims="term")
        mean, dose = spec.x @ b, pm.Data("dose", spec.dose)
        if spec.slope:
            mean += pm.Normal(spec.slope, 0, spec.prior_sd) * dose
        if spec.offset:
            mean += pm.Normal("offset")
        if spec.constant:
            pm.Potential("constant", pm.math.constant(spec.constant))
        pm.Deterministic("scaled", spec.factor * b[0])
        pm.Normal("y", mean, spec.noise, observed=spec.y)
    return model


def _numpyro_model(spec):
    import numpyro
    from numpyro.distributions import Normal

    b = numpyro.sample("b", Normal(0, spec.prior_sd).expand([len(spec.labels)]).to_event(1))
    mean = spec.x @ b
    if spec.slope:
        mean += numpyro.sample(spec.slope, Normal(0, spec.prior_sd)) * spec.dose
    if spec.offset:
        mean += numpyro.sample("offset", Normal())
    if spec.constant:
        numpyro.factor("constant", spec.constant)
    numpyro.deterministic("scaled", spec.factor * b[0])
    numpyro.sample("y", Normal(mean, spec.noise), obs=spec.y)


def _numpyro(spec):
    import numpyro  # noqa: F401

    return partial(_numpyro_model, spec)


def _target(spec):
    prior = {"b": stats.norm(np.zeros(len(spec.labels)), spec.prior_sd)}
    design = spec.x
    if spec.slope:
        prior[spec.slope], design = stats.norm(0, spec.prior_sd), spec.design
    if spec.offset:
        prior["offset"], design = stats.norm(), np.c_[design, np.ones(len(design))]

    def log_likelihood(points):
        return stats.norm.logpdf(spec.y, points @ design.T, spec.noise).sum(-1) + spec.constant

    return mcis.Target.from_likelihood(log_likelihood, prior, vectorized=True)


@cache
def model_of(library, spec=OWN):
    return {"pymc": _pymc, "numpyro": _numpyro, "target": _target}[library](spec)


def labelled(points):
    variables = {
        "b": ((*SAMPLE_DIMS, "term"), points[..., :3]),
        "slope": (SAMPLE_DIMS, points[..., 3]),
        "scaled": (SAMPLE_DIMS, OWN.factor * points[..., 0]),
    }
    coords = dict(zip(SAMPLE_DIMS, map(np.arange, points.shape), strict=False))
    return xr.Dataset(variables, coords={**coords, "term": list(LABELS)})


def edited(idata, change, groups=None):
    """Return `idata` after `change` of the named `groups`, or of all that have draws."""
    found = to_groups(idata)
    names = groups or [name for name, group in found.items() if "draw" in group.dims]
    return from_groups(found | {name: change(found[name]) for name in names})


def _plain(library):
    points = OWN.posterior.rvs((2, 300), np.random.default_rng(0))
    posterior = labelled(points)
    sign = -1 if library == "numpyro" else 1
    sample_stats = xr.Dataset(
        {"lp": (SAMPLE_DIMS, sign * OWN.log_density(points))},
        coords={dim: posterior[dim] for dim in SAMPLE_DIMS},
        attrs={"inference_library": library},
    )
    groups = {"posterior": posterior, "sample_stats": sample_stats}
    if library != "target":
        groups["observed_data"] = xr.Dataset({"y": ("y_dim_0", Y)})
    if library == "pymc":
        groups["constant_data"] = xr.Dataset({"dose": ("dose_dim_0", DOSE)})
    return from_groups(groups)


def _saved(idata):
    with TemporaryDirectory() as folder, az.rc_context():
        idata.to_netcdf(path := f"{folder}/trace.nc")
        return from_groups({k: v.load() for k, v in to_groups(az.from_netcdf(path)).items()})


def _from_weights():
    wide = stats.multivariate_normal(OWN.posterior.mean, 1.5 * OWN.posterior.cov)
    points = wide.rvs(2000, np.random.default_rng(0))[None]
    log_weight = OWN.log_density(points) - wide.logpdf(points)
    return mcis.from_weights(labelled(points), log_weights=log_weight[None])


@cache
def trace_of(library, kind):
    """Return a trace of `OWN`. All but the "plain" one can go to every entry point."""
    model, other = model_of(library), partial(trace_of, library)
    match kind:
        case "plain":
            return _plain(library)
        case "chain":
            return mcis.reweight(other("plain"), method="chain")
        case "weighted":
            options = {"method": "lais", "draws": 1000, "search": False}
            return mcis.reweight(other("plain"), model=model, **options, **QUIET)
        case "recorded":
            run = mcis.sample(500, tune=500, chains=2, cores=1, model=model, **QUIET)
            return mcis.reweight(run)
        case "retargeted":
            return mcis.retarget(other("weighted"), model=model, **QUIET)
        case "resampled":
            return mcis.resample(other("weighted"), random_seed=1)
        case "thinned":
            thinned = edited(other("plain"), lambda group: group.isel(draw=np.s_[1::2]))
            return mcis.reweight(thinned, method="chain")
        case "saved":
            return _saved(other("weighted"))
        case "from_weights":
            return _from_weights()
