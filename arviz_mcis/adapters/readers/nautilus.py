"""nautilus's `Sampler`."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import NestedRun, not_run

_UNFINISHED = "nautilus was stopped while it was still exploring. Call `run` again to finish."


def read(sampler: Any) -> NestedRun | None:
    """Return the run. Its shells have measured volumes, and it gives no error."""
    if not hasattr(sampler, "posterior"):
        return None
    if sampler.log_z is None:
        raise not_run("nautilus")
    has_names = sampler.pass_dict or not callable(sampler.prior)
    draws, log_weight, _ = sampler.posterior(return_as_dict=has_names)
    if has_names and isinstance(draws, np.ndarray):  # One dict for each point.
        draws = {name: np.array([point[name] for point in draws]) for name in draws[0]}
    doubt = None if sampler.explored else _UNFINISHED
    return NestedRun("nautilus", draws, log_weight, float(sampler.log_z), np.nan, None, doubt)
