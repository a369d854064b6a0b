"""Surrogates behind maps that straighten funnels, bananas and skew, fitted to weighted points."""

import numpy as np

from arviz_mcis.core.student import StudentMixture
from arviz_mcis.core.weights import kish_ess
from arviz_mcis.fitting.autoregression import fit_autoregression, promising_orders
from arviz_mcis.fitting.clusters import fit_clusters
from arviz_mcis.fitting.margins import fit_margins
from arviz_mcis.fitting.normal_fit import fit_normal, match_density
from arviz_mcis.fitting.pool import Resample
from arviz_mcis.fitting.surrogate import Layer, Standardize, Surrogate, transport

#: With more modes than this, each has too few points for a fit behind the maps.
_MAX_MODES = 8
#: Mapped points are kept within so many standard deviations, where no square overflows.
_FAR = 1e3


def fit_curved(sample: Resample, modes: StudentMixture) -> tuple[Surrogate, Surrogate]:
    """Return a close fit, and a heavy-tailed one that carries on past the points seen so far.

    The second leaves the margins alone: fitted to points that stop short, they would stop too.
    All `modes` share the maps. Behind them each has a component, if there are few.
    """
    points = np.repeat(sample.points, sample.repeats, axis=0)
    time = len(points) / kish_ess(sample.weight)
    labels = (
        modes.log_terms(modes.distances(points)).argmax(axis=0)
        if 1 < modes.weight.size <= _MAX_MODES
        else None
    )
    standardize = Standardize.of(points)
    points = standardize.forward(points)[0]
    regressions = [fit_autoregression(points, o, time) for o in promising_orders(points, time)]
    residuals, _, regression = max(
        ((*each.forward(points), each) for each in regressions), key=lambda fit: fit[1].mean()
    )

    def with_base(*layers: Layer) -> Surrogate:
        mapped, log_jacobian = transport(layers, sample.points)
        mapped = np.clip(mapped, -_FAR, _FAR)
        repeated = np.repeat(mapped, sample.repeats, axis=0)
        base = fit_normal(repeated) if labels is None else fit_clusters(repeated, labels, time)
        base = match_density(base, mapped, sample.log_density - log_jacobian)
        rise = sample.weight * (sample.log_density - sample.weight @ sample.log_density)
        return Surrogate.of(base, layers, uphill=rise @ mapped)

    close = with_base(standardize, regression, fit_margins(residuals, time))
    return close, with_base(standardize, regression).defensive()
