"""Effect handlers that run a model as NumPyro's samplers do."""

from collections.abc import Callable, Collection
from typing import Any

import jax
from numpyro.primitives import Messenger

#: Enumeration unrolls the first steps of a `scan`, and puts this before their names.
_UNROLLED = "_PREV_"


class FixedKey(Messenger):  # type: ignore[misc]
    """Answers every call of `numpyro.prng_key` with one key. NumPyro's samplers use key 0."""

    def __init__(self, model: Callable[[], Any], seed: int = 0) -> None:
        super().__init__(model)
        self._seed = seed
        self.was_asked = False

    def process_message(self, msg: dict[str, Any]) -> None:  # noqa: D102
        if msg["type"] == "prng_key" and msg["value"] is None:
            self.was_asked = True
            msg["value"] = jax.random.key(self._seed)


class Released(Messenger):  # type: ignore[misc]
    """Lets the `latent` sites be drawn, though the model gave them a value or a seed.

    A sampler overrides `handlers.substitute` and `handlers.seed` in the same way.
    """

    def __init__(self, model: Callable[[], Any], latent: Collection[str]) -> None:
        super().__init__(model)
        self._latent = latent

    def process_message(self, msg: dict[str, Any]) -> None:  # noqa: D102
        if msg["type"] == "control_flow":
            stack = msg["kwargs"]["substitute_stack"]
            stack[:] = [(kind, self._without_latent(values)) for kind, values in stack]
            msg["kwargs"]["rng_key"] = None
        elif msg.get("name") in self._latent and not msg.get("_control_flow_done"):
            msg["value"] = msg["kwargs"]["rng_key"] = None

    def _without_latent(self, values: Any) -> Callable[[dict[str, Any]], Any]:
        def value_of(site: dict[str, Any]) -> Any:
            if site["name"] in self._latent:
                return None
            return values(site) if callable(values) else values.get(site["name"])

        return value_of


class WithoutLikelihood(Messenger):  # type: ignore[misc]
    """Masks the `observed` sites, which leaves the prior."""

    def __init__(self, model: Callable[[], Any], observed: Collection[str]) -> None:
        super().__init__(model)
        self._observed = observed

    def process_message(self, msg: dict[str, Any]) -> None:  # noqa: D102
        if msg["type"] == "sample" and msg["name"].replace(_UNROLLED, "") in self._observed:
            msg["fn"] = msg["fn"].mask(False)
