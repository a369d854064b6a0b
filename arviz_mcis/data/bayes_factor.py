"""The Bayes factor of a model against a null hypothesis."""

import math
from dataclasses import dataclass

import numpy as np

from arviz_mcis.data.evidence import result_html, without_repeats


@dataclass(frozen=True)
class BayesFactor:
    """An estimate of a Bayes factor against a null.

    Attributes
    ----------
    log_bf10 : float
        Its natural logarithm. A positive value speaks against the null.
    mcse : float
        Monte Carlo standard error of `log_bf10`, which is about the relative error of `bf10`.
    reliable : bool
        Whether every part of the estimate passed its checks. If not, do not report the number.
    warnings : tuple of str
        Why the estimate is unreliable, and notes on what it assumes.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> round(mcis.BayesFactor(2.3026, 0.004).bf10, 1)
    10.0
    """

    log_bf10: float
    mcse: float
    reliable: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def bf10(self) -> float:
        """How many times as probable the data are under the alternative as under the null."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bf10))

    def __str__(self) -> str:
        verdict = "" if self.reliable else ", NOT reliable"
        return "\n- ".join([self._estimate("+/-") + verdict, *without_repeats(self.warnings)])

    def _repr_html_(self) -> str:
        return result_html(self._estimate("&plusmn;"), self.reliable, self.warnings)

    def _estimate(self, plus_minus: str) -> str:
        factor = f"{self.bf10:.4g}"
        if self.bf10 in (0, math.inf):
            factor = f"10^{self.log_bf10 / math.log(10):.1f}"
        return f"BF10 {factor} (log BF10 {self.log_bf10:.4f} {plus_minus} {self.mcse:.2g})"
