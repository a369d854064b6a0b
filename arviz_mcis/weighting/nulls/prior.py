"""The prior of the tested parameters: its density at a point null, and its mass in an interval."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import integrate

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.restricted import Box
from arviz_mcis.targets.terms import is_numpyro, is_pymc
from arviz_mcis.weighting.nulls.hypothesis import Element
from arviz_mcis.weighting.nulls.placement import plain_column

#: Quadrature runs over ``mean + sd * sinh(t)`` for t up to this, which holds a Cauchy tail.
_REACH = 25.0
#: Its nodes on each side of an interval and within it. More resolve a jump in the prior better.
_NODES = 4001
#: Log densities that differ by less than this differ by rounding.
_ROUNDING = 1e-6
_PROBES = 8


class TestedPrior(NamedTuple):
    """What a model says of the prior of the tested parameters.

    Attributes
    ----------
    log_density : callable
        Of points ``(n, d)``, with the Jacobian.
    is_own : bool
        Whether that is their own factor of the prior. If not, it covers other values too.
    unshared : Normalization
        The part of the model's normalisation that does not cancel against the null model's.
    """

    log_density: Callable[[Array], Array]
    is_own: bool
    unshared: Normalization

    def is_independent(self, columns: Array, points: Array) -> bool:
        """Whether each of `columns` is independent of all else, judging by some `points`."""
        points = points[:_PROBES]
        for column in columns:
            first, second = points.copy(), points.copy()
            first[:, column] = points[:, column].min()
            second[:, column] = points[:, column].max()
            with np.errstate(invalid="ignore"):
                if not np.ptp(self.log_density(first) - self.log_density(second)) < _ROUNDING:
                    return False
        return True

    def masses(self, column: int, low: float, high: float, points: Array) -> Array:
        """Integrate along `column` through the first of `points`: below, in and above an interval.

        The masses are relative to the density at that point.
        """
        center, scale = points[:, column].mean(), points[:, column].std()
        ends = np.clip(np.arcsinh((np.array([low, high]) - center) / scale), -_REACH, _REACH)
        nodes = np.linspace(np.r_[-_REACH, ends], np.r_[ends, _REACH], _NODES)
        level = self.log_density(points[:1])
        masses = []
        for grid in nodes.T:
            moved = np.tile(points[0], (_NODES, 1))
            moved[:, column] = center + scale * np.sinh(grid)
            with np.errstate(all="ignore"):
                heights = np.exp(np.fmax(self.log_density(moved) - level, -np.inf))
            masses.append(scale * integrate.trapezoid(heights * np.cosh(grid), grid))
        return np.array(masses)

    def own_factor(self, box: Box, points: Array) -> Callable[[Array], Array]:
        """Return the log of the factor that fixing the columns of `box` removes from the model."""
        if self.is_own:
            return self.log_density
        if not self.is_independent(box.columns, points):
            raise InputError(
                "The tested values have one joint prior with others, and no part of it is their "
                "own. Test the whole variable or an interval, or fit the null model and use "
                "`compare`."
            )
        fixed = points[:1].copy()
        fixed[:, box.columns] = box.low
        rise = self.log_density(fixed) - self.log_density(points[:1])
        middle = points.mean(axis=0)
        totals = [self.masses(at, middle[at], middle[at], points).sum() for at in box.columns]
        return partial(_constant, float(rise[0] - np.log(totals).sum()))


def _constant(value: float, points: Array) -> Array:
    return np.full(len(points), value)


def tested_prior(
    density: Density, columns: Array, given: Mapping[int, Any] | None = None
) -> TestedPrior:
    """Return the prior of `columns`: the distributions `given` for each, or else the model's."""
    if given is not None:
        return TestedPrior(partial(_given_density, given), True, density.normalization())
    if (own_prior := _own_prior_class(density)) is not None:
        return _library_prior(own_prior, density, columns)
    if not density.has_prior:
        if problems := density.normalization().problems if is_numpyro(density) else ():
            raise InputError(f"The prior of the tested parameters is not known. {problems[0]}")
        raise InputError(
            "The model does not tell the prior of the tested parameters from the likelihood. Pass "
            'it as `prior={"name": scipy.stats.norm(0, 1)}`, or use `Target.from_likelihood`.'
        )
    return _joint(partial(_whole_prior, density), density.normalization())


def _own_prior_class(density: Any) -> type | None:
    """Return the class that tells the priors of single variables, if the model has one."""
    if is_pymc(density):
        from arviz_mcis.targets.pymc import own_prior as of_pymc

        return of_pymc.OwnPrior
    if is_numpyro(density) and not density.sites.discrete:
        from arviz_mcis.targets.numpyro import own_prior as of_numpyro

        return of_numpyro.OwnPrior
    return None


def _library_prior(own_prior: type, density: Density, columns: Array) -> TestedPrior:
    """Return the prior of `columns`, from the `OwnPrior` class of the model's library."""
    own = own_prior(density, columns)
    unshared = own.unshared()
    whole = _whole_variables(density, columns)
    # A prior that is normalised only as a whole, as an ordered one is, has no factor for a part.
    if len(columns) == len(whole) or (own.exists and not unshared.log_correction):
        return TestedPrior(own, True, unshared)
    return _joint(own_prior(density, whole), unshared)


def _joint(log_density: Callable[[Array], Array], unshared: Normalization) -> TestedPrior:
    """Return a prior that covers more than the tested columns. Quadrature finds their constant."""
    return TestedPrior(log_density, False, Normalization(problems=unshared.problems))


def _whole_variables(density: Density, columns: Array) -> Array:
    """Return all columns of the variables that have some of `columns`."""
    blocks = (np.arange(density.dim)[block] for block in density.blocks.values())
    return np.concatenate([block for block in blocks if np.isin(block, columns).any()])


def _whole_prior(density: Density, points: Array) -> Array:
    return density.log_prior(points).log_density


def _given_density(given: Mapping[int, Any], points: Array) -> Array:
    return np.sum([each.logpdf(points[:, column]) for column, each in given.items()], axis=0)


def check_given(prior: Any, elements: list[Element], density: Density) -> None:
    """Refuse a user's `prior` that does not describe the tested parameters, or is not needed."""
    if prior is None:
        return
    names = sorted({element.name for element in elements})
    if not isinstance(prior, Mapping) or not all(hasattr(prior.get(n), "logpdf") for n in names):
        raise InputTypeError(f"`prior` must map each of {names} to a frozen SciPy distribution.")
    if density.has_prior or not set(names) <= set(density.blocks):
        raise InputError("`prior` is for the parameters of a model that has none. Leave it out.")


def given_priors(
    prior: Any, elements: list[Element], density: Density, draws: xr.Dataset
) -> dict[int, Any] | None:
    """Return the distribution that the user's checked `prior` gives each tested column."""
    if prior is None:
        return None
    points = density.unconstrain(draws)[0]
    given = {}
    for element in elements:
        if (column := plain_column(element, density, draws, points)) is None:
            raise InputError(
                f"The model transforms `{element.name}`, so `prior` cannot describe it. Fit the "
                "null model, and use `compare`."
            )
        given[column] = prior[element.name]
    return given
