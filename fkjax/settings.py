"""The base of all settings objects: frozen, validated, and plain-spoken about mistakes.

The command line imports this before it has limited NumPy's threads, so it must not import NumPy.
"""

import contextvars
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    Strict,
    ValidationError,
    model_validator,
)

from fkjax.errors import InputError, require_among


def from_numpy(value: Any) -> Any:
    """An array becomes a list, and one of NumPy's numbers Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def _label(value: Any) -> Any:
    value = from_numpy(value)
    return str(value) if isinstance(value, int | float) else value


def one_line(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return " ".join("".join(x if x.isprintable() else " " for x in value).split())


def _sequence(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        raise ValueError("use a list: a set has no order")
    return (value,) if isinstance(value, str) else value


# Strict, so that `true` or "3" never passes for a number.
Number = Annotated[float, Strict(), Field(allow_inf_nan=False), BeforeValidator(from_numpy)]
Integer = Annotated[int, Strict(), BeforeValidator(from_numpy)]
Flag = Annotated[bool, Strict(), BeforeValidator(from_numpy)]
Positive = Annotated[Number, Field(gt=0)]
Weight = Annotated[Number, Field(ge=1e-9, le=1e9)]  # so that sums and ratios stay finite
Share = Annotated[Number, Field(gt=0, lt=1)]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
Names = Annotated[tuple[str, ...], BeforeValidator(_sequence)]
Numbers = Annotated[tuple[Number, ...], BeforeValidator(from_numpy)]
Label = Annotated[str, BeforeValidator(_label)]
Caption = Annotated[str, Field(max_length=120), BeforeValidator(one_line)]  # a label or a unit
Labels = Annotated[tuple[Label, ...], BeforeValidator(_sequence)]

# Nested settings leave the wording to the outermost, which knows the whole path.
_nested = contextvars.ContextVar("nested", default=False)


class Settings(BaseModel):
    """Keyword settings that raise `InputError` when they are wrong and never change."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def __init__(self, /, **settings: Any) -> None:
        outermost, token = not _nested.get(), _nested.set(True)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            if outermost:
                raise InputError(_explain(error)) from None
            raise
        finally:
            _nested.reset(token)

    @model_validator(mode="before")
    @classmethod
    def _refuse_typos(cls, settings: Any) -> Any:
        require_among("setting", settings if isinstance(settings, dict) else (), cls.model_fields)
        return settings

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return contextvars.Context().run(lambda: type(self)(**(given | changes)))  # never nested


F = TypeVar("F", bound=Callable[..., Any])


def adding(keywords: Iterable[inspect.Parameter], more: bool = False) -> Callable[[F], F]:
    """Spell out a function's `**options` as these keywords, and keep it if there are `more`."""

    def spell_out(function: F) -> F:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        new = [
            k.replace(kind=k.KEYWORD_ONLY) for k in keywords if k.name not in signature.parameters
        ]
        vars(function)["__signature__"] = signature.replace(parameters=own + new + [rest] * more)
        return function

    return spell_out


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    place = ".".join(str(part) for part in first["loc"])
    if first["type"] == "missing":
        return f"the setting {place!r} is missing."
    if first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    else:
        cause = f"{first['msg'].replace('Input should', 'should')}, not {first['input']!r:.60}."
        cause = cause.replace("valid tuple", "list").replace("valid dictionary", "table")
    return f"{place}: {cause}" if place else cause


def require_share(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} should be a number between 0 and 1, not {value!r:.60}.")
    return float(value)


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
