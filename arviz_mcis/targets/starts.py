"""Starts for a model that names none."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density, Evaluation

#: Stan and NumPyro start this far from zero at most, and give up after so many tries.
_RADIUS = 2.0
_TRIES = 100
#: Prior draws among which starts are sought where the usual ones fail.
_PRIOR_DRAWS = 500


def uniform_starts(
    density: Density, chains: int, rng: np.random.Generator
) -> tuple[Array, Evaluation]:
    """Draw a start for each of the `chains` around zero, again where `density` is not finite."""
    points = np.empty((chains, density.dim))
    outputs = np.empty((chains, density.output_size))
    log_density = np.full(chains, np.nan)
    for _ in range(_TRIES):
        rows = np.flatnonzero(~np.isfinite(log_density))
        points[rows] = rng.uniform(-_RADIUS, _RADIUS, (rows.size, density.dim))
        log_density[rows], outputs[rows], _ = density.evaluate(points[rows])
        if np.isfinite(log_density).all():
            return points, Evaluation(log_density, outputs)
    if (found := prior_starts(density, chains, rng)) is not None:
        return found
    raise InputError(
        f"Found no start with a finite log density in {_TRIES} tries between -{_RADIUS:g} and "
        f"{_RADIUS:g} on the unconstrained scale. Check that the data lie in the support, or "
        "sample with the model's own library and pass that trace to `reweight`."
    )


def prior_starts(
    density: Density, chains: int, rng: np.random.Generator
) -> tuple[Array, Evaluation] | None:
    """Return starts drawn from the prior, or None if there are none with a finite density.

    The usual starts assume a scale of about 1, and overflow a model on another scale.
    """
    if not density.has_prior:
        return None
    points = density.sample_prior(_PRIOR_DRAWS, rng)
    with np.errstate(all="ignore"):
        log_density, outputs, _ = density.evaluate_batch(points)
    finite = np.flatnonzero(np.isfinite(log_density))
    if not finite.size:
        return None
    # The farthest draws may owe their density to rounding error.
    nearest = finite[np.argsort(np.abs(points - np.median(points, axis=0))[finite].max(axis=1))]
    rows = np.resize(nearest, chains)
    return points[rows], Evaluation(log_density[rows], outputs[rows])
