"""Record the runs of other samplers: `adapters.emcee` and `adapters.blackjax`."""

import importlib
from types import ModuleType

__all__ = ["blackjax", "emcee"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
