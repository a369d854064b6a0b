"""Draw a model of at most three free scalars, which quadrature can solve."""

import math

import numpy as np

from generated.description import SCIPY, Model, Prior
from generated.laws import FAMILIES

MOST_SCALARS = 3
#: Names from real analyses, and some that a library may use for its own ends.
NAMES = (
    *("mu", "beta", "sigma", "theta", "tau", "lambda", "Intercept", "age", "weight", "dose"),
    *("x", "y_hat", "Z", "b10", "b2", "log_weight", "mean", "sd", "index", "values", "point"),
    *("\N{GREEK SMALL LETTER SIGMA}", "größe", "log g", "a.b", "1|group", "x:z", "b[1]", "$k$"),
)
HABITS = ("named dims", "data containers", "dict argument", "deterministic", "masked array")


def rounded(values):
    """Keep four digits, so that a printed script is short and exact."""
    return np.vectorize(lambda value: float(f"{value:.4g}"))(values)[()].tolist()


def pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def draw_model(rng, extreme=True):
    """Draw a model, and its data. Scales are huge or tiny only if `extreme`."""
    name = pick(rng, FAMILIES)
    family = FAMILIES[name]
    exponents = (0, 0, 0, 1, -2, 4, -6, 9, -12) if extreme else (0, 0, 1, -1)
    unit = 10.0 ** pick(rng, exponents) if family.link in ("identity", "log") else 1.0
    x_unit = 10.0 ** pick(rng, exponents)
    eta_unit = unit if family.link == "identity" else 1.0
    level = {"log": math.log(unit), "count": 1.0}.get(family.link, 0.0)
    # Each parameter's role, where it lies, and its unit.
    roles = {
        symbol: (role, 0.0, eta_unit if role in ("scale", "ordered") else 1.0)
        for symbol, role in family.parameters.items()
    }
    roles["b"] = ("location", 0.0, eta_unit / x_unit)
    if "c" not in roles:
        roles["a"] = ("location", level, eta_unit)
    truth = {symbol: draw_value(rng, *role) for symbol, role in roles.items()}
    names = iter(rng.permutation(NAMES).tolist())
    priors = draw_priors(rng, roles, truth, names)
    free = {prior.symbol for prior in priors}
    constants = {symbol: value for symbol, value in truth.items() if symbol not in free}
    middle = truth.get("a", 0.0) + eta_unit * rng.uniform(0.3, 1.5)
    extras = {"unit": unit, "limit": rounded(np.exp(middle) if family.link == "log" else middle)}
    constants |= {key: value for key, value in extras.items() if key in family.scipy}
    eta = "b * x + offset" if "c" in roles else "a + b * x + offset"
    rows = pick(rng, (2, 3, 5, 8, 12, 20, 40))
    columns = {
        "x": np.array(rounded(x_unit * rng.normal(pick(rng, (0, 0, 1)), 0.7, rows))),
        "offset": np.array(rounded(eta_unit * rng.normal(0, 0.2, rows))),
    }
    known = SCIPY | truth | extras | columns | {"rng": rng}
    columns["y"] = np.array(rounded(eval(family.simulate, known | {"eta": eval(eta, known)})))
    if rows > 3 and rng.random() < 0.25:
        columns["y"][rng.choice(rows, 1 + rows // 20, replace=False)] = np.nan
    habits = frozenset(habit for habit in HABITS if rng.random() < 0.4)
    labels = {key: next(names) for key in columns}
    return Model(name, tuple(priors), {"eta": eta}, constants, columns, labels, habits)


def draw_value(rng, role, center, unit):
    match role:
        case "location":
            return rounded(center + unit * rng.normal(0, 0.6))
        case "ordered":
            return tuple(
                rounded(unit * (rng.normal(0, 0.3) + rng.uniform(0.4, 1.5) * np.r_[-1, 1]))
            )
        case "probability":
            return rounded(rng.uniform(0.4, 0.9))
    return rounded(unit * rng.uniform(0.5, 2))


def draw_priors(rng, roles, truth, names):
    """Free some of the parameters, at times with a hyperparameter."""
    room = pick(rng, (1, 2, 2, 3, 3, 3))
    priors = []
    for symbol in sorted(rng.permutation(list(roles)).tolist(), key=lambda key: key != "c"):
        role, center, unit = roles[symbol]
        if room <= 0:
            break
        is_dependent = role in ("location", "scale", "shape") and room > 1 and rng.random() < 0.2
        draw = dependent_priors if is_dependent else own_prior
        for key, law, arguments, start in draw(rng, symbol, role, center, unit, truth[symbol]):
            numbers = {k: v if isinstance(v, str) else rounded(v) for k, v in arguments.items()}
            priors.append(Prior(key, next(names), law, numbers, start, role == "ordered"))
            room -= priors[-1].size
    return priors


def own_prior(rng, symbol, role, center, unit, value):
    """Yield a prior, from informative to vague, whose support holds the true `value`."""
    width = unit * pick(rng, (1, 1, 2.5, 2.5, 10, 100))
    if role == "location":
        spread = {"loc": center, "scale": width}
        low = value - width * rng.uniform(0.2, 2)
        options = [
            *((law, spread) for law in ("normal", "normal", "student", "cauchy", "laplace")),
            ("uniform", {"low": low, "width": 3 * width}),
            ("normal above", spread | {"low": low}),
            ("normal within", spread | {"low": low, "width": 3 * width}),
        ]
    elif role == "ordered":
        options = [("normal", {"loc": center, "scale": min(width, 10 * unit)})]
    elif role == "probability":
        shapes = ((1, 1), (2, 2), (0.5, 0.5), (5, 2))
        options = [("beta", {"a": a, "b": b}) for a, b in shapes]
        options.append(("uniform", {"low": 0, "width": 1}))
    else:
        options = [
            *((law, {"scale": width}) for law in ("half normal", "half cauchy", "exponential")),
            ("gamma", {"shape": pick(rng, (0.5, 2, 5)), "scale": width}),
            ("inverse gamma", {"shape": pick(rng, (1, 3)), "scale": 2 * unit}),
            ("lognormal", {"shape": pick(rng, (0.5, 1, 2)), "scale": unit}),
            ("uniform", {"low": 0, "width": 3 * width}),
        ]
    yield symbol, *pick(rng, options), value


def dependent_priors(rng, symbol, role, center, unit, value):
    """Yield a hyperparameter's prior, and a prior whose centre, scale or bound it sets."""
    hyper = f"{symbol}_hyper"
    positive = pick(rng, ("half normal", "half cauchy", "exponential")), {"scale": 2 * unit}
    real = pick(rng, ("normal", "student")), {"loc": center, "scale": 3 * unit}
    spread = {"loc": center, "scale": unit}
    if role == "location":
        options = [
            (real, value, "normal", spread | {"loc": hyper}),
            (positive, unit, "normal", spread | {"scale": hyper}),
            (real, value - unit, "normal above", spread | {"low": hyper}),
            (real, value - unit, "normal within", spread | {"low": hyper, "width": 2 * unit}),
            (real, value - unit, "uniform", {"low": hyper, "width": 2 * unit}),
        ]
    else:
        options = [
            (positive, unit, "exponential", {"scale": hyper}),
            (positive, unit, "lognormal", {"shape": 0.7, "scale": hyper}),
            (positive, 2 * value, "uniform", {"low": 0, "width": hyper}),
        ]
    hyperprior, start, law, arguments = pick(rng, options)
    yield hyper, *hyperprior, rounded(start)
    yield symbol, law, arguments, value
