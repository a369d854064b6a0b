"""The model evidence, and what bears on its meaning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Evidence:
    """An estimate of the log marginal likelihood.

    Attributes
    ----------
    log_evidence : float
        Natural logarithm of the evidence.
    mcse : float
        Monte Carlo standard error of `log_evidence`.
    method : str
        The method that gave the estimate.
    reliable : bool
        False if a check failed. Do not report the number then.
    warnings : tuple of str
        Why the estimate is unreliable, and notes on what it includes.
    n_evaluations : int
        Target evaluations at new points that the method made; 0 when it recycled a recorded run.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> mcis.Evidence(-31.3113, 0.0042, "mcis").reliable
    True
    """

    log_evidence: float
    mcse: float
    method: str
    reliable: bool = True
    warnings: tuple[str, ...] = ()
    n_evaluations: int = 0

    def __str__(self) -> str:
        verdict = "" if self.reliable else ", NOT reliable"
        cost = f", {self.n_evaluations} new evaluations" if self.n_evaluations else ""
        head = f"log evidence {self.log_evidence:.4f} +/- {self.mcse:.2g}"
        return "\n- ".join([f"{head} ({self.method}{cost}{verdict})", *self.warnings])


@dataclass(frozen=True)
class Normalization:
    """Whether a model's prior integrates to one.

    Attributes
    ----------
    log_correction : float
        Added to the log of the integral of the model's density to give the log evidence.
    problems : tuple of str
        Reasons why the evidence has no meaning, each with its remedy.
    notes : tuple of str
        Corrections made, and constants that count.
    """

    log_correction: float = 0.0
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
