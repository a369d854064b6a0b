"""Turn whatever a sampler returned into a trace."""

import sys
from typing import Any

from arviz_mcis.adapters.pymc import from_pymc, has_recorded_steps, with_numeric_stats
from arviz_mcis.aliases import IData
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import to_groups


def as_trace(result: Any, model: Any) -> IData:
    """Return the trace of an emcee run or of `Metropolis` steps, and any other as it is."""
    if _is_emcee(result):
        from arviz_mcis.adapters import emcee

        return emcee.as_trace(result)
    groups = to_groups(result)
    if fmt.PROPOSAL_STATS not in groups and has_recorded_steps(groups):
        return from_pymc(result, model=model)
    return with_numeric_stats(result)


def _is_emcee(result: Any) -> bool:
    emcee = sys.modules.get("emcee")
    return emcee is not None and isinstance(result, emcee.EnsembleSampler | emcee.backends.Backend)
