"""Errors and warnings. Each message names the cause and the remedy."""

import importlib
import inspect
import os
import warnings
from types import ModuleType
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class MCISError(Exception):
    """Base class of every error this package raises.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> try:
    ...     mcis.Target(abs, initial_point=[])
    ... except mcis.MCISError as error:
    ...     print(isinstance(error, ValueError))
    True
    """


class InputError(MCISError, ValueError):
    """An argument has a value that cannot be used.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> try:
    ...     mcis.sample(draws=0)
    ... except mcis.InputError as error:
    ...     print(error)
    `draws` must be at least 1, got 0.
    """


class InputTypeError(MCISError, TypeError):
    """An argument has the wrong type."""


class FormatError(InputError):
    """A stored group is damaged, or was written in a newer format."""


class MissingDependencyError(MCISError, ImportError):
    """An optional dependency is not installed."""


class SamplingError(MCISError, RuntimeError):
    """A run could not go on.

    Attributes
    ----------
    idata : InferenceData, DataTree or None
        The draws made before the failure, if there were any.

    Examples
    --------
    >>> import itertools
    >>> import arviz_mcis as mcis
    >>> calls = itertools.count()
    >>> def fragile(x):
    ...     if next(calls) > 500:
    ...         raise OSError("solver crashed")
    ...     return -0.5 * x @ x
    >>> try:
    ...     mcis.sample(model=mcis.Target(fragile, [0.0]), tune=0, step_size=2.0, chains=1)
    ... except mcis.SamplingError as error:
    ...     print(error.idata["posterior"].sizes["draw"])
    500
    """

    def __init__(self, message: str, idata: Any = None) -> None:
        super().__init__(message)
        self.idata = idata


class MCISWarning(UserWarning):
    """A statistical doubt about a result.

    Examples
    --------
    Make every doubt stop a pipeline:

    >>> import warnings
    >>> import arviz_mcis as mcis
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mcis.MCISWarning)
    """


def warn(message: str) -> None:
    """Issue an `MCISWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MCISWarning, stacklevel=level)


def explain_stop(error: BaseException, phase: str) -> str:
    """Return why a `phase` of a run stopped at `error`, and what to do."""
    if isinstance(error, MCISError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{phase} ran out of memory ({error}). Use fewer draws, or a machine with more."
    return (
        f"{phase} stopped at {error!r}. If the model cannot be evaluated at some points, return "
        "-inf there."
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingDependencyError(
            f"This needs {package}, which could not be imported ({error}). Install it with "
            f"`pip install {package}`, or install arviz-mcis with its [{extra}] extra."
        ) from error
