"""The model evidence of a weighted trace."""

from arviz_mcis.aliases import IData
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import advice, read_weights
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets.resolve import is_pymc_model


def evidence(idata: IData) -> Evidence:
    """Return the log marginal likelihood, with its Monte Carlo error.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace, as from `reweight`. The model is not needed. A PyMC model with no free
        variable, which has no trace, stands for one: its evidence is its likelihood.

    Returns
    -------
    Evidence

    Raises
    ------
    MCISError
        If these weights give no evidence. The message says how to get one.

    Warns
    -----
    MCISWarning
        If the estimate is not reliable.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, initial_point=[0.0])
    >>> idata = mcis.reweight(mcis.sample(1000, model=target, tune=500, random_seed=1))
    >>> result = mcis.evidence(idata)
    >>> bool(abs(result.log_evidence - np.log(2 * np.pi) / 2) < 4 * result.mcse)
    True
    """
    result = stored_evidence(idata)
    if not result.reliable:
        warn(f"The evidence is not reliable. {advice(result.warnings)}")
    return result


def stored_evidence(idata: IData) -> Evidence:
    """Return the evidence without a warning, or raise the reason why there is none."""
    if is_pymc_model(idata):
        from arviz_mcis.targets.pymc.fixed import fixed_evidence

        return fixed_evidence(idata)
    result = read_weights(idata).evidence
    if isinstance(result, str):
        raise InputError(result)
    return result
