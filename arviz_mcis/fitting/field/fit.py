"""Fit the field's conditional density to the model's gradients.

The draws say only where to look. Nothing is fitted to their field, so all of them stay held out.
examples/benchmarks/long_series.py shows a change of any number in this package.
"""

import numpy as np
from scipy import sparse

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.field.conditional import Conditional, Skew
from arviz_mcis.fitting.field.laplace import Laplace, approximate
from arviz_mcis.fitting.field.polynomial import Polynomial, fit_polynomial
from arviz_mcis.fitting.field.structure import Structure, find_structure
from arviz_mcis.fitting.surrogate import Standardize

#: Values of the hubs at which the field is approximated: so many, so many more for each hub, and
#: at most so many. More allow richer polynomials, and cost gradients.
_NODES, _NODES_PER_HUB, _MAX_NODES = 48, 8, 256
#: Nodes lie up to this many times further out than the draws, so that the fit holds beyond them.
_STRETCH = 2.0
#: The hubs whose extreme draws become nodes too.
_EXTREME_HUBS = 4
#: Rounds of correcting Laplace's approximation, and the points in each.
_ROUNDS, _ROUND_SIZE = 3, 128


def fit_conditional(
    evaluate: Evaluate,
    blocks: dict[str, slice],
    draws: Array,
    log_density: Array,
    rng: np.random.Generator,
) -> Conditional | None:
    """Return the density of the field given the hubs, or None if the field has no smooth peak.

    Parameters
    ----------
    evaluate : callable
        Of a density with a gradient.
    blocks : dict
        As `Density.blocks`.
    draws : (n, d) array
    log_density : (n,) array
    """
    structure = find_structure(evaluate, blocks, draws, log_density)
    if structure is None:
        return None
    hubs = draws[:, structure.hubs]
    standard = Standardize.of(hubs)
    scores = standard.forward(hubs)[0]
    nodes = _nodes(scores, log_density, rng)
    # Newton's method starts from the linear regression of the draws on the hubs.
    regression = np.linalg.pinv(np.c_[np.ones(len(scores)), scores]) @ draws
    start = structure.field(regression[0] + nodes @ regression[1:])
    found = approximate(evaluate, structure, standard.inverse(nodes), start)
    if len(found) < len(nodes) / 2:
        return None
    conditional = _interpolate(structure, standard, nodes[list(found)], list(found.values()))
    for _ in range(_ROUNDS):
        conditional = _corrected(conditional, evaluate, rng.choice(hubs, _ROUND_SIZE), rng)
    return conditional


def _nodes(scores: Array, log_density: Array, rng: np.random.Generator) -> Array:
    """Return standardised hubs that surround those of the draws, `scores` ``(n, k)``."""
    count = min(_NODES + _NODES_PER_HUB * scores.shape[1], _MAX_NODES)
    spread = rng.choice(scores, count) * np.linspace(1, _STRETCH, count)[:, None]
    influence = np.abs((log_density - log_density.mean()) @ scores)
    leading = scores[:, influence.argsort()[-_EXTREME_HUBS:]]
    extremes = scores[np.unique([leading.argmin(axis=0), leading.argmax(axis=0)])]
    return np.r_[spread, np.concatenate(np.linspace(1, _STRETCH, 3)[:, None, None] * extremes)]


def _interpolate(
    structure: Structure, standard: Standardize, nodes: Array, normals: list[Laplace]
) -> Conditional:
    """Join the `normals` at the standardised `nodes` ``(n, k)`` by polynomials."""
    distance = (nodes**2).mean(axis=1)
    weight = 1 / (1 + distance) ** 2  # Far nodes matter less, and are fitted worse.
    weight /= weight.sum()
    central = normals[distance.argmin()]
    modes = np.array([normal.mode for normal in normals])
    white = (central.lower.T @ modes.T).T * np.sqrt(central.pivots)
    mean = fit_polynomial(nodes, weight, modes, white)
    factor, parents = _interpolate_factors(nodes, weight, normals, central.pivots)
    size = len(parents)
    unskewed = Skew(np.zeros(size), np.ones(size), np.zeros(size))
    return Conditional(structure, standard, mean, factor, parents, unskewed)


def _interpolate_factors(
    nodes: Array, weight: Array, normals: list[Laplace], pivots: Array
) -> tuple[Polynomial, tuple[Array, ...]]:
    """Return `Conditional.factor` and `parents`. Typical `pivots` say how much an error matters."""
    pattern = sparse.csc_array(sum(abs(normal.lower) for normal in normals))
    pattern.sort_indices()
    rows, diagonal = pattern.indices, pattern.indptr[:-1]
    columns = np.repeat(np.arange(pivots.size), np.diff(pattern.indptr))
    values = -np.array([sparse.csc_array(normal.lower)[rows, columns] for normal in normals])
    values[:, diagonal] = -np.log([normal.pivots for normal in normals]) / 2
    scaled = values * np.sqrt(pivots[columns] / pivots[rows])
    parents = tuple(each[1:] for each in np.split(rows, diagonal[1:]))
    return fit_polynomial(nodes, weight, values, scaled), parents


def _corrected(
    conditional: Conditional, evaluate: Evaluate, hubs: Array, rng: np.random.Generator
) -> Conditional:
    """Move each coordinate's shift, scale and skew towards the model's, at these `hubs`."""
    scores = rng.standard_normal((len(conditional.parents), len(hubs)))
    states = evaluate(conditional.draw(hubs, scores)[0], True)
    assert states.gradient is not None
    slope = conditional.noise_slope(hubs, states.gradient)
    usable = np.isfinite(states.log_density) & np.isfinite(slope).all(axis=0)
    if usable.mean() < 1 / 2:
        return conditional
    return conditional._replace(skew=conditional.skew.improved(scores[:, usable], slope[:, usable]))
