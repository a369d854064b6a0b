"""The trace of a finished NumPyro run."""

from typing import Any

import arviz as az

from arviz_mcis.aliases import IData
from arviz_mcis.data.container import USES_DATATREE, Groups, from_groups, to_groups
from arviz_mcis.errors import InputError


def as_trace(run: Any) -> IData:
    """Return the draws, sample statistics and observed data of NumPyro's `MCMC`."""
    if run.last_state is None:
        raise InputError("This `MCMC` has no draws. Call its `run` first.")
    import numpyro

    # ArviZ runs the model at a draw of its prior, where a vague one overflows.
    with numpyro.validation_enabled(False):
        groups = _groups(run)
    if "observed_data" in groups:
        # ArviZ takes a factor for an observation of size zero, which cannot be saved.
        data = groups["observed_data"]
        groups["observed_data"] = data[[name for name in data.data_vars if data[name].size]]
    return from_groups(groups)


def _groups(run: Any) -> Groups:
    try:
        return to_groups(az.from_numpyro(run, log_likelihood=False))
    except ValueError:
        if not USES_DATATREE:
            raise
    # A DataTree takes no "/" in a name, and `handlers.scope` puts one there. So the groups are
    # converted one by one, which meets any other cause of the error again.
    from arviz_base.io_numpyro import MCMCAdapter, NumPyroConverter

    with az.rc_context({"data.sample_dims": ["chain", "draw"]}):
        converter = NumPyroConverter(posterior=MCMCAdapter(run))
        names = "posterior", "sample_stats", "observed_data"
        groups = {name: getattr(converter, f"{name}_to_xarray")() for name in names}
    return {name: group for name, group in groups.items() if group is not None}
