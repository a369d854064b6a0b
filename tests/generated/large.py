"""Draw a mixed model of 10 to 20 free scalars, which is too large for quadrature."""

import numpy as np

from generated.description import SCIPY, Model, Prior
from generated.laws import FAMILIES
from generated.small import NAMES, draw_value, pick, rounded

#: Families in which a group's rows say enough about its effect for the centred model to mix.
LARGE_FAMILIES = ("normal", "student", "gamma", "poisson", "negative binomial", "binomial")
ROWS_IN_A_GROUP = 10


def draw_large_model(rng):
    """Draw a centred model: an intercept `a`, slopes `b`, and group effects `u` of scale `tau`."""
    name = pick(rng, LARGE_FAMILIES)
    family = FAMILIES[name]
    slopes, groups = int(rng.integers(2, 6)), int(rng.integers(6, 12))
    law = pick(rng, ("normal", "student"))
    unnamed = [
        ("a", law, {"loc": 1.0, "scale": 2.0}, rounded(rng.normal(1, 0.3))),
        ("b", law, {"loc": 0.0, "scale": 1.0}, tuple(rounded(rng.normal(0, 0.3, slopes)))),
        ("tau", "gamma", {"shape": 4, "scale": 0.2}, 0.7),
        ("u", "normal", {"loc": 0.0, "scale": "tau"}, tuple(rounded(rng.normal(0, 0.7, groups)))),
        *(
            (symbol, "gamma", {"shape": 2, "scale": 1.0}, draw_value(rng, role, 0.0, 1.0))
            for symbol, role in family.parameters.items()
        ),
    ]
    names = iter(rng.permutation(NAMES).tolist())
    priors = tuple(Prior(symbol, next(names), *rest) for symbol, *rest in unnamed)
    rows = groups * ROWS_IN_A_GROUP
    columns = {f"x{j}": rng.normal(0, 1, rows).round(2) for j in range(slopes)}
    columns["group"] = np.arange(rows) % groups
    eta = " + ".join(["a", *(f"b[{j}] * x{j}" for j in range(slopes)), "u[group]"])
    known = SCIPY | {prior.symbol: np.array(prior.start) for prior in priors} | columns
    simulated = eval(family.simulate, known | {"rng": rng, "eta": eval(eta, known)})
    columns["y"] = np.array(rounded(simulated))
    labels = {key: next(names) for key in columns}
    return Model(name, priors, {"eta": eta}, {}, columns, labels, frozenset({"named dims"}))
