"""The integrals of the densities whose constant PyMC leaves out, or has had wrong."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import multivariate
from pytensor.graph.basic import Variable
from scipy import special

from arviz_mcis.targets.pymc.normalization.distributions import kind, log_share
from arviz_mcis.targets.pymc.normalization.finding import ROUNDING, UnknownError
from arviz_mcis.targets.pymc.normalization.probes import Probes


def log_constant(rv: Variable, shape: tuple[int, ...], probes: Probes) -> float:
    """Return the log integral of a CAR or LKJ density, measured against the true one."""
    if kind(rv.owner.op) == "CARRV":
        return _car(rv, probes)
    if kind(rv.owner.op) == "LKJCorrRV":
        count, eta = rv.owner.inputs[2:4]
        return _lkj(count, eta, probes) * int(np.prod(shape[: len(shape) - rv.owner.op.ndim_supp]))
    count, eta, scales = rv.owner.inputs[-3:]
    if scales.owner.op.ndim_supp:
        raise UnknownError("has a multivariate `sd_dist`")
    size = int(probes.values([count], probes.points[:1])[0].item())
    return _lkj(count, eta, probes) + log_share(scales, (size,), np.float64(0), np.inf, probes)


def _lkj(count: Variable, eta: Variable, probes: Probes) -> float:
    counts, etas = probes.values([count, eta], probes.points[:3])
    size = int(counts.flat[0])
    masses = []
    for value in np.unique(etas):
        used = multivariate._lkj_normalizing_constant(float(value), size)
        k = np.arange(1, size)
        # The integral of det(R)**(eta - 1), from Lewandowski, Kurowicka & Joe (2009).
        beta = value + (size - 1 - k) / 2
        volume = ((size - k) * ((2 * beta - 1) * np.log(2) + special.betaln(beta, beta))).sum()
        masses.append(probes.values([used], probes.points[:1])[0].item() + volume)
    if np.ptp(masses) > ROUNDING:
        raise UnknownError("has an LKJ constant that is wrong for some values of `eta`")
    return float(masses[0])


def _car(rv: Variable, probes: Probes) -> float:
    mean, adjacency, alpha, tau = rv.owner.op.dist_params(rv.owner)[:4]
    if rv.ndim != 1:
        raise UnknownError("is a batch of CAR distributions, which lack a constant")
    adjacency = adjacency.toarray() if hasattr(adjacency.type, "format") else adjacency
    precision = tau * (pt.diag(adjacency.sum(axis=0)) - alpha * adjacency)
    at_mean = pm.logp(rv, mean + pt.zeros(adjacency.shape[:1]), warn_rvs=False)
    used, precisions = probes.values([at_mean.sum(), precision], probes.points[:3])
    masses = used - np.linalg.slogdet(precisions / (2 * np.pi))[1] / 2
    if not np.ptp(masses) < 10 * ROUNDING:
        raise UnknownError("is a CAR distribution whose missing constant varies")
    return float(masses[0])
