"""Turn whatever a sampler returned into a trace."""

import sys
from typing import Any

from arviz_mcis.adapters import numpyro, stan
from arviz_mcis.adapters.pymc import from_pymc, has_recorded_steps, with_numeric_stats
from arviz_mcis.aliases import IData
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import to_groups
from arviz_mcis.targets.resolve import is_instance, is_numpyro_run


def as_trace(result: Any) -> IData:
    """Return the trace of a sampler's object or of `Metropolis` steps, and any other as it is."""
    if is_numpyro_run(result):
        return numpyro.as_trace(result)
    if is_instance(result, "stan.fit", "Fit"):
        return stan.as_trace(result)
    if _is_emcee(result):
        from arviz_mcis.adapters import emcee

        return emcee.as_trace(result)
    groups = to_groups(result)
    if fmt.PROPOSAL_STATS not in groups and has_recorded_steps(groups):
        return from_pymc(result)
    return with_numeric_stats(result)


def _is_emcee(result: Any) -> bool:
    emcee = sys.modules.get("emcee")
    return emcee is not None and isinstance(result, emcee.EnsembleSampler | emcee.backends.Backend)
