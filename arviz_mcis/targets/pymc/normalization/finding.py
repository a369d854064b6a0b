"""What a check found out about one variable."""

from typing import NamedTuple

#: Log masses that differ by less than this are equal. It is far below any Monte Carlo error.
ROUNDING = 1e-5


class Finding(NamedTuple):
    """The integral of a variable's density, or why it has none that could be used.

    Attributes
    ----------
    log_mass : float
        The log of the integral. It does not depend on other variables.
    problem, note : str
    restricted : bool
        Whether some draws of the distribution lie outside the range of the transform.
    sort : int
        1 or -1 if draws follow the prior once they are sorted in that direction.
    """

    log_mass: float = 0.0
    problem: str = ""
    note: str = ""
    restricted: bool = False
    sort: int = 0


class UnnormalizedError(Exception):
    """A density does not integrate to one. The message follows its name, and gives the remedy."""


class UnknownError(UnnormalizedError):
    """No rule tells a density's integral, so it may yet be one."""
