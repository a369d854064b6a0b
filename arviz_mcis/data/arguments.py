"""Answer the arguments of another library's function, where ours of that name lacks them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from arviz_mcis.errors import InputError, InputTypeError

Function = TypeVar("Function", bound=Callable[..., Any])


class Untaken(NamedTuple):
    """An argument that is not taken: what to do `instead`, and values that ask for nothing new.

    None is always such a value.
    """

    instead: str
    harmless: tuple[Any, ...] = ()


class UntakenArgumentError(InputError, InputTypeError):
    """Both kinds of error, since a caller may expect either of an argument that is not taken."""


def is_among(value: Any, choices: tuple[Any, ...]) -> bool:
    """Whether `value` is one of `choices`, with its type. An array never is."""
    return any(type(value) is type(choice) and value == choice for choice in choices)


def answering(
    untaken: Mapping[str, Untaken], first_names: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Return a decorator that gives each keyword outside a signature a helpful answer.

    Parameters
    ----------
    untaken : dict
        The other library's arguments. One that the function has itself is passed on.
    first_names : tuple of str
        The other library's names for the first argument.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [name for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD]

        @functools.wraps(function)
        def answered(*args: Any, **kwargs: Any) -> Any:
            for name in [name for name in kwargs if name not in own]:
                if name in first_names and own[0] not in kwargs:
                    kwargs[own[0]] = kwargs.pop(name)
                elif name in untaken:
                    _check_harmless(function, name, kwargs.pop(name), untaken[name])
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise InputTypeError(
                    f"`{function.__name__}` cannot be called like this: {error}. Pass its "
                    f"arguments by name; they are {', '.join(own)}."
                ) from None
            return function(*args, **kwargs)

        return cast(Function, answered)

    return decorate


def _check_harmless(function: Callable[..., Any], name: str, value: Any, entry: Untaken) -> None:
    if not is_among(value, (None, *entry.harmless)):
        shown = f"{name}={value!r}" if isinstance(value, str | int | float) else name
        raise UntakenArgumentError(f"`{function.__name__}` cannot take `{shown}`. {entry.instead}")
