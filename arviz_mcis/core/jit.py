"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

from arviz_mcis.errors import MCISError


def require_compiler() -> None:
    """Refuse to go on if numba is switched off. Our vector instructions have no form in Python."""
    if numba.config.DISABLE_JIT:
        raise MCISError(
            "The mixture density needs numba's compiler, which NUMBA_DISABLE_JIT switches off. "
            "Unset that variable and start Python again. To debug one function of your own "
            "uncompiled, call its `py_func`."
        )


def inlined(function: Callable[..., Any]) -> Any:
    """Compile `function` into each of its callers, so that its results stay in registers."""
    return numba.njit(function, inline="always", error_model="numpy")


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` to release the GIL, with an on-disk cache wherever one can be written.

    Callers bring their own threads: numba's threading layers do not survive a later fork.
    """
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(function, nogil=True, error_model="numpy")
