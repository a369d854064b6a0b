"""The user's choice of kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.samplers.chains.kernels import FAMILIES
from arviz_mcis.targets.density import Density
from arviz_mcis.validation import as_cholesky, as_floats, as_positive, check_choice


@dataclass(frozen=True)
class Settings:
    """The user's checked choice of kernel. With `scale`, nothing is adapted."""

    proposal: str
    scale: Array | None = None
    width: float = 1.0
    #: Whether the kernel may be more than a Student-t mixture, which a trace cannot store.
    curved: bool = False
    #: The Kish's ESS that the kernel is for. If given, warm-up ends once more would not pay.
    goal: float | None = None
    #: A limit on the prior draws with which the search begins.
    first_draws: int | None = None
    #: Evaluations beyond its budget that warm-up may take to fit several modes.
    overtime: int = 0
    #: Whether the search climbs from every chain's start, or saves evaluations and takes the best.
    uses_every_start: bool = True

    @classmethod
    def check(cls, density: Density, proposal: str, step_size: Any, cov: Any) -> "Settings":
        """Return the settings for these arguments of `sample`, or say what is wrong with them."""
        check_choice("proposal", proposal, ["auto", *FAMILIES])
        if proposal != "auto" and FAMILIES[proposal].needs_gradient and not density.has_gradient:
            raise InputError(
                f'`proposal="{proposal}"` needs a gradient, and the model has none. Pass `grad=` '
                'to the `Target`, or use `proposal="auto"`, which needs no gradient.'
            )
        if step_size is None and cov is None:
            return cls(proposal)
        width = 1.0 if step_size is None else as_positive("step_size", step_size)
        if proposal == "pcn" and width > 1:
            raise InputError(
                f"A pCN `step_size` is at most 1, got {width}. Give the target's rough covariance "
                "as `cov`, or leave both out to adapt them."
            )
        matrix = np.eye(density.dim) if cov is None else as_floats("cov", cov)
        if matrix.shape != (density.dim, density.dim):
            raise InputError(
                f"`cov` must have shape ({density.dim}, {density.dim}), a row for each "
                f"unconstrained dimension of the model, got {matrix.shape}."
            )
        name = "random_walk" if proposal == "auto" else proposal
        return cls(name, as_cholesky("cov", matrix), width)
