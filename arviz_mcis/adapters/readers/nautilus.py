"""nautilus's `Sampler`."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import NestedRun, not_run
from arviz_mcis.errors import InputError

_UNFINISHED = "nautilus was stopped while it was still exploring. Call `run` again to finish."
_EMPTY = (
    "nautilus was stopped before it had sampled every shell, so the evidence of the empty ones is "
    "missing. Call `run` again to finish."
)


def read(sampler: Any) -> NestedRun | None:
    """Return the run. Its shells have measured volumes, and it gives no error."""
    if not hasattr(sampler, "posterior"):
        return None
    if sampler.log_z is None:
        raise InputError(_EMPTY) if sampler.explored else not_run("nautilus")
    has_names = sampler.pass_dict or not callable(sampler.prior)
    draws, log_weight, _ = sampler.posterior(return_as_dict=has_names)
    if has_names and isinstance(draws, np.ndarray):  # One dict for each point.
        draws = {name: np.array([point[name] for point in draws]) for name in draws[0]}
    doubt = _UNFINISHED if not sampler.explored else None if sampler.shell_n.all() else _EMPTY
    seen = np.concatenate(sampler.log_l)
    return NestedRun("nautilus", draws, log_weight, seen, float(sampler.log_z), np.nan, None, doubt)
