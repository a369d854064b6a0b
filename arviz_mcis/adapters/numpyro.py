"""The trace of a finished NumPyro run."""

from typing import Any

import arviz as az

from arviz_mcis.aliases import IData
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.errors import InputError


def as_trace(run: Any) -> IData:
    """Return the draws, sample statistics and observed data of NumPyro's `MCMC`."""
    if run.last_state is None:
        raise InputError("This `MCMC` has no draws. Call its `run` first.")
    groups = to_groups(az.from_numpyro(run, log_likelihood=False))
    if "observed_data" in groups:
        # ArviZ takes a factor for an observation of size zero, which cannot be saved.
        data = groups["observed_data"]
        groups["observed_data"] = data[[name for name in data.data_vars if data[name].size]]
    return from_groups(groups)
