"""What a generated model is, apart from any library."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

from generated.laws import FAMILIES, LAWS

#: What the SciPy code in laws.py may call.
SCIPY = {
    "np": np,
    "stats": stats,
    "special": special,
    "exp": np.exp,
    "log": np.log,
    "expit": special.expit,
}


@dataclass(frozen=True)
class Prior:
    """A free variable.

    Attributes
    ----------
    symbol : str
        What the model's formulas call it.
    name : str
        What the user calls it.
    law : str
        A key of `LAWS`.
    arguments : dict
        Numbers, or formulas of earlier variables.
    start : float or tuple
        A value inside the support. A tuple makes a vector of independent elements.
    ordered : bool
        Whether a vector of two is sorted.
    """

    symbol: str
    name: str
    law: str
    arguments: dict
    start: float | tuple
    ordered: bool = False

    @property
    def size(self):
        return np.size(self.start)

    @property
    def is_vector(self):
        return np.ndim(self.start) == 1

    @property
    def is_independent(self):
        return not (self.ordered or any(isinstance(v, str) for v in self.arguments.values()))

    def code(self, library, **changed):
        return getattr(LAWS[self.law], library).format(**self.arguments | changed)


@dataclass(frozen=True)
class Model:
    """A regression.

    Attributes
    ----------
    family : str
        A key of `FAMILIES`.
    priors : tuple of Prior
    formulas : dict
        Derived quantities, in order. The last is the linear predictor `eta`.
    constants : dict
    columns : dict
        The predictors, and last the response `y`, which may hold NaN.
    names : dict
        What the user calls each column.
    habits : frozenset
        Ways of writing the program that must not change the answer; see programs.py.
    """

    family: str
    priors: tuple
    formulas: dict
    constants: dict
    columns: dict
    names: dict
    habits: frozenset = field(default_factory=frozenset)

    @property
    def likelihood(self):
        return FAMILIES[self.family]

    @property
    def elements(self):
        """Each free scalar, as its prior and its index there."""
        return [(prior, index) for prior in self.priors for index in range(prior.size)]

    @property
    def has_independent_priors(self):
        return all(prior.is_independent for prior in self.priors)

    def rows(self, kept):
        return replace(self, columns={key: values[kept] for key, values in self.columns.items()})

    def observed(self):
        return self.rows(~np.isnan(self.columns["y"]))

    def fixed(self, symbol, value):
        """Return the model in which a variable is a constant."""
        priors = tuple(prior for prior in self.priors if prior.symbol != symbol)
        return replace(self, priors=priors, constants=self.constants | {symbol: value})
