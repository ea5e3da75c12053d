"""What fkjax raises and warns with, and the wording that its messages share."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")
_OURS = ("fkjax", "contextlib", "functools")


class InputError(ValueError):
    """The user's data or settings cannot be used. The message names the cause and the remedy."""


class FkjaxWarning(UserWarning):
    """A result was computed, but the user should know something before trusting it."""


without_warnings = partial(warnings.catch_warnings, action="ignore", category=FkjaxWarning)


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match or the choices."""
    choices = [str(choice) for choice in known]
    if close := difflib.get_close_matches(name, choices, n=1):
        return InputError(f"unknown {kind} {name!r}. Did you mean {close[0]!r}?")
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    return InputError(f"unknown {kind} {name!r}. Choose from: {listed or '(none)'}.")


def require_among(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown(kind, str(name), known)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Start the message of any refusal with its place."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def require_format(what: object, version: Any, newest: int) -> None:
    if version not in range(1, newest + 1):
        raise InputError(
            f"{what} has format {version!r}, and this fkjax reads up to {newest}. Upgrade fkjax."
        )


def looked_up(kind: str, name: Any, known: Mapping[str, T]) -> T:
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, str(name), known)
    return known[name]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def listed(values: object, style: str = "g") -> str:
    several = values if isinstance(values, tuple) else (values,)
    return ", ".join(x if isinstance(x, str) else f"{x:{style}}" for x in several)


def warn(*messages: str) -> None:
    """Warn of each, from the first line that is the user's own."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FkjaxWarning, stacklevel=level)
