"""What one changed model leaves for the next, so that a range of priors costs little more."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data.weights import Check, WeightedSample
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States

#: Posterior draws that show two likelihoods to be the same, beside the extremes of each coordinate.
#: More notice a difference in a smaller region, and cost evaluations.
_WITNESSES = 32
_ROUNDING = 1e-8
#: A search holds for another prior if, of this many draws from it, this share would be effective
#: under the prior that was searched. A smaller share repeats fewer searches.
_PRIOR_DRAWS = 500
_OVERLAP = 0.5


class Memory:
    """The latest likelihood at the old points, the search made under it, and fresh points.

    Parameters
    ----------
    is_shared : bool, default True
        Whether another model may follow. If not, the likelihood is not worth keeping.

    Attributes
    ----------
    fresh : list of WeightedSample
        The latest fresh points, if there are any.
    """

    def __init__(self, is_shared: bool = True) -> None:
        self._is_shared = is_shared
        self.fresh: list[WeightedSample] = []
        self._points = np.empty((0, 0))
        self._log_likelihood = np.empty(0)
        self._search: tuple[Density, tuple[Check, ...]] | None = None

    def evaluate(self, engine: Engine, points: Array, rows: Array) -> States:
        """Evaluate `points` ``(n, d)``, or only their prior if the likelihood has not changed.

        `rows` pick posterior draws from them. A model with outputs is always evaluated.
        """
        density = engine.density
        if not self._is_shared or density.output_size or not density.has_prior:
            return self._anew(engine, points)
        log_prior = density.log_prior(points).log_density
        if np.array_equal(points, self._points):
            drawn = points[rows]
            some = rows[np.r_[:_WITNESSES, drawn.argmin(axis=0), drawn.argmax(axis=0)]]
            expected = log_prior + self._log_likelihood
            found = engine.evaluate(points[some]).log_density
            if np.allclose(found, expected[some], rtol=0, atol=_ROUNDING):
                return States(points, expected, np.empty((len(points), 0)))
        states = self._anew(engine, points)
        if np.isfinite(log_prior).all():  # Where there is no prior, the likelihood was not asked.
            self._points = points
            self._log_likelihood = states.log_density - log_prior
        return states

    def _anew(self, engine: Engine, points: Array) -> States:
        self._search = None
        self._points = np.empty((0, 0))
        return engine.evaluate(points, keep_nan=True)

    def search_for(self, density: Density, rng: np.random.Generator) -> tuple[Check, ...] | None:
        """Return the checks of a search with this likelihood and much the same prior, if any."""
        if self._search is None:
            return None
        searched, checks = self._search
        draws = density.sample_prior(_PRIOR_DRAWS, rng)
        log_ratio = searched.log_prior(draws).log_density - density.log_prior(draws).log_density
        if not np.isfinite(log_ratio).all():
            return None
        overlaps = (kish_ess(normalize(sign * log_ratio)) / _PRIOR_DRAWS for sign in (1, -1))
        return checks if min(overlaps) > _OVERLAP else None

    def keep_search(self, density: Density, checks: tuple[Check, ...]) -> None:
        """Remember a search under the likelihood that was evaluated last."""
        if self._points.size:
            self._search = density, checks
