"""Terms that a model adds to its log density by hand: PyMC's Potentials and NumPyro's factors.

We count them as likelihood. Users also write priors that way, and a model does not say which.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any, NamedTuple

from arviz_mcis.targets.resolve import is_instance

Shape = Sequence[int]
#: A prior may hold short arrays of its own, such as the scales of a mixture's components.
_MOST_COMPONENTS = 5


class Term(NamedTuple):
    """One such term, the free variables that it reads, and whether it seems to hold data."""

    name: str
    variables: frozenset[str]
    holds_data: bool


class Structure(NamedTuple):
    """A model's added terms, and the free variables that the prior of each free variable reads."""

    terms: list[Term]
    parents: dict[str, frozenset[str]]
    has_observed: bool = True

    def lineage(self, names: Iterable[str]) -> set[str]:
        """Return `names` with all their ancestors. A derived variable may have any."""
        found: set[str] = set()
        left = set(names)
        while left:
            found |= left
            left = {x for name in left for x in self.parents.get(name, self.parents)} - found
        return found

    def possible_priors(self) -> list[Term]:
        """Return the terms that show no data. A model's only term is its likelihood, even so."""
        if len(self.terms) == 1 and not self.has_observed:
            return []
        return [term for term in self.terms if not term.holds_data]


def holds_data(term: Shape, constants: Iterable[Shape], variables: Iterable[Shape]) -> bool:
    """Whether a term has rows of data, judging by its shape and those of what it reads.

    The arrays of a prior are laid out as its variables are. Data have a length of their own.
    """
    own = {1, *(length for shape in variables for length in (*shape, prod(shape)))}
    for shape in constants:
        # A penalty on differences has a matrix with fewer rows than the variable has values.
        is_matrix = sum(length > 1 for length in shape) > 1
        foreign = {length for length in shape if length > (max(own) if is_matrix else 1)} - own
        if any(length in term or length > _MOST_COMPONENTS for length in foreign):
            return True
    return False


def structure_of(density: Any) -> Structure:
    """Return the structure of a model, or an empty one if it has no added terms."""
    if is_pymc(density) and density.graph.potentials:
        from arviz_mcis.targets.pymc import terms

        return terms.structure(density.graph)
    if is_numpyro(density) and density.sites.terms:
        from arviz_mcis.targets.numpyro import own_prior

        return own_prior.structure(density.sites)
    return Structure([], {})


def is_pymc(density: Any) -> bool:
    """Whether `density` is that of a PyMC or a Bambi model."""
    return is_instance(density, "arviz_mcis.targets.pymc.density", "PyMCDensity")


def is_numpyro(density: Any) -> bool:
    """Whether `density` is that of a NumPyro model."""
    return is_instance(density, "arviz_mcis.targets.numpyro.density", "NumPyroDensity")
