"""Keep the normalising constant of a truncated distribution precise in its upper tail.

NumPyro subtracts two values of the CDF. Both round to one where the lower bound lies eight standard
deviations above the centre, so the density is lost there, and with it a share of the evidence.
"""

import copy
from typing import Any

import jax.numpy as jnp
from numpyro.distributions import TwoSidedTruncatedDistribution
from numpyro.primitives import Messenger

from arviz_mcis.targets.numpyro.parts import layers


class StableTails(Messenger):  # type: ignore[misc]
    """Applies `with_stable_tails` to every site."""

    def process_message(self, msg: dict[str, Any]) -> None:  # noqa: D102
        if msg["type"] == "sample":
            msg["fn"] = with_stable_tails(msg["fn"])


def with_stable_tails(distribution: Any) -> Any:
    """Return the same distribution, with the mass of an upper interval taken from its mirror."""
    if not any(type(layer) is TwoSidedTruncatedDistribution for layer in layers(distribution)):
        return distribution
    stable = copy.copy(distribution)
    if type(stable) is not TwoSidedTruncatedDistribution:
        stable.base_dist = with_stable_tails(stable.base_dist)
        return stable
    # Every base that NumPyro truncates is symmetric about its centre.
    centre, low, high = stable.base_dist.loc, stable.low, stable.high
    mirror = TwoSidedTruncatedDistribution(
        stable.base_dist,
        jnp.where(low > centre, 2 * centre - high, low),
        jnp.where(low > centre, 2 * centre - low, high),
        validate_args=False,
    )
    stable._log_diff_tail_probs = mirror._log_diff_tail_probs
    return stable
