"""Write a model as the source code that a user of each library would write.

The code that a case runs is the code that is printed when it fails. Each writer defines one
variable, which every entry point takes as `model=`.
"""

import textwrap

import numpy as np

from generated.description import SCIPY

IMPORTS = {
    "pymc": "import pymc as pm\nfrom pymc.math import exp, log, stack\n"
    "from pymc.math import sigmoid as expit",
    "numpyro": "import functools\nimport jax\nimport numpyro\n"
    "import numpyro.distributions as dist\n"
    "from jax.numpy import exp, log, stack\nfrom jax.scipy.special import expit",
    "target": "from numpy import exp, log\nfrom scipy import special, stats\n"
    "from scipy.special import expit",
}
COMMON_IMPORTS = (
    "import numpy as np\nimport pandas as pd\nfrom numpy import nan\nimport arviz_mcis as mcis"
)
#: How a user may hold a column of data.
CONTAINERS = {
    "float32": "np.array({}, np.float32)",
    "masked array": "np.ma.masked_invalid({})",
    "series": "pd.Series({})",
}


def program(library, **models):
    """Return code that defines each of the `models` under its keyword."""
    write = {"pymc": pymc_model, "numpyro": numpyro_model, "target": target}[library]
    parts = ["\n".join(write(model, variable)) for variable, model in models.items()]
    return "\n\n".join([COMMON_IMPORTS + "\n" + IMPORTS[library], *parts])


def indented(lines):
    return [textwrap.indent(line, "    ") for line in lines]


def assignments(values):
    return [f"{symbol} = {value}" for symbol, value in values.items()]


def column(model, key, containers=tuple(CONTAINERS)):
    """Return the code for a column, in the first of the `containers` that is the user's habit."""
    values = model.columns[key]
    is_count = key == "y" and model.likelihood.link in ("count", "logit")
    if is_count and (values == values.round()).all():
        values = values.astype(int)
    held = [habit for habit in containers if habit in model.habits]
    if values.dtype.kind == "i" or not held:
        return f"np.array({values.tolist()})"
    return CONTAINERS[held[0]].format(values.tolist())


def pymc_model(model, variable):
    """PyMC imputes missing values where it can. Elsewhere the user has dropped those rows."""
    model = model if model.likelihood.imputed else model.observed()
    habits, names, rows = model.habits, model.names, len(model.columns["y"])
    is_named = "named dims" in habits
    coords = {"row": list(range(100, 100 + rows))} if is_named else {}
    along_rows = ", dims='row'" if is_named else ""
    body = assignments(model.constants)
    for key in list(model.columns)[:-1]:
        if "data containers" in habits:
            data = column(model, key, ("float32", "series"))
            body.append(f"{key} = pm.Data({names[key]!r}, {data}{along_rows})")
        else:
            body.append(f"{key} = {column(model, key, ('float32',))}")
    for prior in model.priors:
        options = ""
        if prior.is_vector and is_named:
            coords[f"{prior.symbol}_level"] = levels(prior)
            options = f", dims='{prior.symbol}_level'"
        elif prior.is_vector:
            options = f", shape={prior.size}"
        if prior.ordered:
            options += f", transform=pm.distributions.transforms.ordered, initval={[*prior.start]}"
        body.append(f"{prior.symbol} = {pymc_variable(prior.code('pymc'), prior.name, options)}")
    body += assignments(model.formulas)
    if "deterministic" in habits:
        body.append(f"eta = pm.Deterministic('linear predictor', pm.math.ones({rows}) * eta)")
    options = f", observed={column(model, 'y')}{along_rows}"
    body.append(pymc_variable(model.likelihood.pymc, names["y"], options))
    return [f"with pm.Model(coords={coords}) as {variable}:", *indented(body)]


def pymc_variable(code, name, options):
    law, arguments = code.removesuffix(")").split("(", 1)
    return f"pm.{law}({name!r}, {arguments}{options})"


def numpyro_model(model, variable):
    """Missing values are filled in, and masked."""
    seen = ~np.isnan(model.columns["y"])
    filler = model.columns["y"][seen][0]
    filled = model.rows(np.s_[:])
    filled.columns["y"] = np.where(seen, model.columns["y"], filler)
    data = {key: column(filled, key, ("float32",)) for key in model.columns}
    *predictors, _ = data
    body = assignments(model.constants)
    if "dict argument" in model.habits:
        entries = ", ".join(f"{model.names[key]!r}: {data.pop(key)}" for key in predictors)
        data = {"columns": f"{{{entries}}}"} | data
        body.append(f"{', '.join(predictors)} = columns.values()")
    for prior in model.priors:
        body += numpyro_site(prior, "named dims" in model.habits)
    body += assignments(model.formulas)
    if "deterministic" in model.habits:
        body.append("eta = numpyro.deterministic('linear predictor', eta)")
    contexts = [f"numpyro.plate('row', {seen.size})"]
    if not seen.all():
        contexts.append(f"numpyro.handlers.mask(mask=np.array({seen.tolist()}))")
    site = f"numpyro.sample({model.names['y']!r}, dist.{model.likelihood.numpyro}, obs=y)"
    body += [f"with {', '.join(contexts)}:", *indented([site])]
    return [
        f"def {variable}_function({', '.join(data)}):",
        *indented(body),
        f"{variable} = functools.partial({variable}_function, {', '.join(data.values())})",
    ]


def numpyro_site(prior, in_plate):
    symbol, law = prior.symbol, f"dist.{prior.code('numpyro')}"
    if prior.ordered:
        # NumPyro cannot sort a vector. The second element is cut off at the first, and the factor
        # makes the first the lesser of two draws.
        first, second = (f"{prior.name}_{index}" for index in range(2))
        above = "dist.TruncatedNormal({loc}, {scale}, low=lesser)".format(**prior.arguments)
        loc, scale = prior.arguments["loc"], prior.arguments["scale"]
        return [
            f"lesser = numpyro.sample({first!r}, {law})",
            f"{symbol} = stack([lesser, numpyro.sample({second!r}, {above})])",
            "numpyro.factor('order', np.log(2) + "
            f"jax.scipy.special.log_ndtr(({loc} - lesser) / {scale}))",
        ]
    site = f"{symbol} = numpyro.sample({prior.name!r}, {law}"
    if prior.is_vector and in_plate:
        return [f"with numpyro.plate('{symbol}_level', {prior.size}):", *indented([site + ")"])]
    return [site + (f".expand([{prior.size}]).to_event(1))" if prior.is_vector else ")")]


def log_likelihood(model):
    """Return lines that compute `total`. The last axis of a free variable runs over points."""
    model = model.observed()
    data = {
        key: column(model, key, ("float32",)) + "[:, None]" * (key != "group")
        for key in model.columns
    }
    return [
        *assignments(model.constants | data | model.formulas),
        f"total = ({model.likelihood.scipy}).sum(0)",
    ]


def log_likelihood_at(model, values):
    known = SCIPY | values
    exec("\n".join(log_likelihood(model)), known)
    return known["total"]


def target(model, variable):
    """Independent priors go to `Target.from_likelihood`, and others into one log density."""
    body, at = [], 0
    for prior in model.priors:
        columns = f"{at}:{at + prior.size}" if prior.is_vector else at
        body.append(f"{prior.symbol} = np.asarray(points).T[{columns}]")
        at += prior.size
    body += log_likelihood(model)
    function = f"{variable}_function"
    if model.has_independent_priors:
        laws = ", ".join(f"{prior.name!r}: {scipy_prior(prior)}" for prior in model.priors)
        body.append("return total")
        made = f"mcis.Target.from_likelihood({function}, {{{laws}}}, vectorized=True)"
    else:
        body.append(f"log_prior = {' + '.join(map(log_prior, model.priors))}")
        body.append("return np.where(log_prior > -np.inf, log_prior + total, -np.inf)")
        made = f"mcis.Target({function}, {starts(model)}, vectorized=True, "
        made += f"var_names={scalar_names(model)})"
    return [f"def {function}(points):", *indented(body), f"{variable} = {made}"]


def scipy_prior(prior):
    if not prior.is_vector:
        return prior.code("scipy")
    key, value = next(iter(prior.arguments.items()))
    return prior.code("scipy", **{key: f"np.full({prior.size}, {value})"})


def log_prior(prior):
    symbol = prior.symbol
    law, arguments = prior.code("scipy").split("(", 1)
    code = f"{law}.logpdf({symbol}, {arguments}" + ".sum(0)" * prior.is_vector
    return code + f" + log(2 * ({symbol}[0] < {symbol}[1]))" * prior.ordered


def starts(model):
    return np.hstack([prior.start for prior in model.priors]).tolist()


def numpyro_starts(model):
    """Return the code of a dict that holds each site's start."""
    values = {}
    for position, (prior, index) in enumerate(model.elements):
        start = prior.start[index] if prior.ordered else prior.start
        values[place(model, "numpyro", position)[0]] = f"jax.numpy.array({start})"
    return "{" + ", ".join(f"{name!r}: {code}" for name, code in values.items()) + "}"


def scalar_names(model):
    return [f"{p.name}_{index}" if p.is_vector else p.name for p, index in model.elements]


def place(model, library, position):
    """Return the variable of the trace that holds a free scalar, and the index in it or None."""
    prior, index = model.elements[position]
    is_split = library == "numpyro" and prior.ordered
    is_split |= library == "target" and not model.has_independent_priors
    if is_split:
        return scalar_names(model)[position], None
    return prior.name, index if prior.is_vector else None


def label(model, library, position):
    """Return what `summary` calls a free scalar."""
    name, index = place(model, library, position)
    if index is not None and library == "pymc" and "named dims" in model.habits:
        index = levels(model.elements[position][0])[index]
    return name if index is None else f"{name}[{index}]"


def levels(prior):
    """Return the coords of a vector, in an order that sorting would change."""
    return [f"L{prior.size - index}" for index in range(prior.size)]
