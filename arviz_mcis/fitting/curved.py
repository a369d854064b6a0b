"""Proposals behind maps that straighten funnels, bananas and skew."""

import numpy as np

from arviz_mcis.core.weights import kish_ess
from arviz_mcis.fitting.autoregression import fit_autoregression, promising_orders
from arviz_mcis.fitting.margins import fit_margins
from arviz_mcis.fitting.normal_fit import fit_normal, match_density
from arviz_mcis.fitting.pool import Thinned
from arviz_mcis.fitting.surrogate import Layer, Standardize, Surrogate, transport


def fit_curved(thinned: Thinned) -> tuple[Surrogate, Surrogate]:
    """Return a close fit, and a heavy-tailed one that carries on past the points seen so far.

    The second leaves the margins alone: fitted to points that stop short, they would stop too.
    """
    points = np.repeat(thinned.points, thinned.repeats, axis=0)
    time = len(points) / kish_ess(thinned.weight)
    first = Standardize(points.mean(axis=0), points.std(axis=0))
    points = first.forward(points)[0]
    regressions = [fit_autoregression(points, o, time) for o in promising_orders(points, time)]
    straight, _, regression = max(
        ((*each.forward(points), each) for each in regressions), key=lambda fit: fit[1].mean()
    )

    def finish(*layers: Layer) -> Surrogate:
        mapped, log_jacobian = transport(layers, thinned.points)
        normal = fit_normal(np.repeat(mapped, thinned.repeats, axis=0))
        base = match_density(normal, mapped, thinned.log_density - log_jacobian)
        rise = thinned.weight * (thinned.log_density - thinned.weight @ thinned.log_density)
        return Surrogate(layers, base, uphill=rise @ mapped)

    close = finish(first, regression, fit_margins(straight, time))
    return close, finish(first, regression).defensive()
