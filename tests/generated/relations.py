"""Changes of an analysis that must leave its answer as it is. They need no reference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from generated.cases import LIBRARIES, choose
from generated.description import Prior
from generated.large import draw_large_model
from generated.outcomes import NATS, WIDTHS, Comparison
from generated.runs import PROBABILITIES, Run
from generated.small import NAMES, pick


class Change(NamedTuple):
    """The second run, what it adds to log Z, and the factors that it puts on some variables."""

    run: Run
    shift: float = 0.0
    factors: dict | None = None


def with_model(run, **changed):
    return replace(run, model=replace(run.model, **changed))


def renamed(run, rng):
    names = iter(rng.permutation(NAMES).tolist())
    priors = tuple(replace(prior, name=next(names)) for prior in run.model.priors)
    return Change(with_model(run, priors=priors, names={k: next(names) for k in run.model.names}))


def reordered(run, rng):
    """Shuffle the rows, and the variables that depend on no other."""
    model = run.model.rows(rng.permutation(len(run.model.columns["y"])))
    priors = [model.priors[index] for index in rng.permutation(len(model.priors))]
    priors.sort(key=lambda prior: not prior.is_independent)
    return Change(replace(run, model=replace(model, priors=tuple(priors))))


def rescaled(run, rng):
    """Change the unit of the predictors, and of the response if it has one."""
    model = run.model
    exponents = (-1, 1) if run.sampler == "own sampler" else (-9, -3, 3, 9)
    x_unit, y_unit = (10.0 ** pick(rng, exponents) for _ in range(2))
    y_unit = y_unit if model.likelihood.link == "identity" else 1.0
    factors = dict.fromkeys(("a", "tau", "u", "sigma"), y_unit) | {"b": y_unit / x_unit}
    priors = tuple(scaled(prior, factors.get(prior.symbol, 1.0)) for prior in model.priors)
    units = {"y": y_unit, "group": 1}
    columns = {key: values * units.get(key, x_unit) for key, values in model.columns.items()}
    shift = -len(columns["y"]) * np.log(y_unit)
    return Change(with_model(run, priors=priors, columns=columns), shift, factors)


def scaled(prior, factor):
    arguments = {
        key: value if key == "shape" or isinstance(value, str) else value * factor
        for key, value in prior.arguments.items()
    }
    start = np.multiply(prior.start, factor).tolist()
    return replace(prior, arguments=arguments, start=tuple(start) if prior.is_vector else start)


def with_unused_parameter(run, rng):
    law, arguments = pick(rng, (("beta", {"a": 2, "b": 1}), ("half normal", {"scale": 30})))
    unused = Prior("unused", "unused", law, arguments, 0.5)
    return Change(with_model(run, priors=(unused, *run.model.priors)))


def not_centred(run, rng):
    standard = {"symbol": "z", "arguments": {"loc": 0.0, "scale": 1.0}}
    priors = tuple(replace(p, **standard) if p.symbol == "u" else p for p in run.model.priors)
    return Change(with_model(run, priors=priors, formulas={"u": "tau * z"} | run.model.formulas))


def in_another_library(run, rng):
    library = pick(rng, sorted(set(LIBRARIES) - {run.library}))
    return Change(replace(run, library=library, sampler="sample"))


def by_another_sampler(run, rng):
    return Change(replace(run, sampler="sample" if run.sampler != "sample" else "own sampler"))


def with_habit(habit):
    return lambda run, rng: Change(with_model(run, habits=run.model.habits | {habit}))


def edited(code):
    def change(run, rng):
        is_mcmc = (run.library, run.sampler) == ("numpyro", "own sampler")
        converted = "import arviz as az\ntrace = az.from_numpyro(trace)\n" if is_mcmc else ""
        return Change(replace(run, edit=converted + code))

    return change


EVERY, WITH_NUTS = tuple(LIBRARIES), ("pymc", "numpyro")
#: Each change, and the libraries in which it can be made.
RELATIONS = {
    "renamed": (renamed, EVERY),
    "reordered": (reordered, EVERY),
    "rescaled": (rescaled, EVERY),
    "unused parameter": (with_unused_parameter, EVERY),
    "not centred": (not_centred, EVERY),
    "another library": (in_another_library, EVERY),
    "another sampler": (by_another_sampler, WITH_NUTS),
    "float32 data": (with_habit("float32"), EVERY),
    "data in a series": (with_habit("series"), ("pymc",)),
    "data in a masked array": (with_habit("masked array"), ("pymc",)),
    "data in a dict": (with_habit("dict argument"), ("numpyro",)),
    "thinned": (edited("trace = trace.isel(draw=slice(None, None, 2))"), EVERY),
    "relabelled": (
        edited("trace = trace.isel(chain=slice(None, None, -1), b_level=slice(None, None, -1))"),
        WITH_NUTS,
    ),
    "saved and loaded": (
        edited("import arviz as az\ntrace.to_netcdf('t.nc')\ntrace = az.from_netcdf('t.nc')"),
        EVERY,
    ),
    "float32 trace": (
        edited(
            "for name in list(trace['posterior'].data_vars):\n"
            "    trace['posterior'][name] = trace['posterior'][name].astype('float32')"
        ),
        EVERY,
    ),
    "draws in a frame": (
        edited(
            "draws = trace['posterior'].data_vars\n"
            "frame = pd.DataFrame({name: draws[name].values.ravel() for name in sorted(draws)})\n"
            "trace = mcis.from_weights(frame, weights=np.ones(len(frame)))"
        ),
        ("target",),
    ),
}


class Relation:
    """Two runs that a seed draws. `route` and `library` replace the drawn ones."""

    def __init__(self, seed, library=None, route=None):
        self.seed = seed
        rng = np.random.Generator(np.random.PCG64(seed))
        self.route = route or list(RELATIONS)[seed % len(RELATIONS)]
        change, libraries = RELATIONS[self.route]
        self.library = library or pick(rng, libraries)
        # An ensemble sampler needs far longer runs in this many dimensions.
        sampler = choose(rng, {"sample": 0.7, "own sampler": 0.3})
        sampler = sampler if self.library in WITH_NUTS else "sample"
        self.model = draw_large_model(rng)
        self.first = Run(self.model, self.library, sampler, seed)
        self.change = change(replace(self.first, seed=seed + 1), rng)

    def __str__(self):
        return f"relation {self.seed} ({self.model.family}, {self.library}, {self.route})"

    @property
    def script(self):
        return f"{self.first.script}\n\n# The same, but {self.route}:\n{self.change.run.script}"

    def compare(self):
        first, doubts = self.first.report()
        second, more_doubts = self.change.run.report()
        comparisons = []
        for key in [key for key in first if key in second]:
            if key == "log Z":
                factor, shift, matters = 1, self.change.shift, NATS
            else:
                factor, shift = (self.change.factors or {}).get(key[0], 1), 0
                low, high = (first[*key[:2], p].value for p in PROBABILITIES[::2])
                matters = WIDTHS * factor * (high - low) / 3.2  # A normal's sd, from its 89%.
            one, other = first[key], second[key]
            mcse = float(np.hypot(factor * one.mcse, other.mcse))
            right = factor * one.value + shift
            vouched = one.vouched and other.vouched
            comparisons.append(Comparison(key, other.value, mcse, vouched, right, 0, matters))
        return tuple(comparisons), doubts + more_doubts
