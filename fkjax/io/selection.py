"""How a user's rows are to become patients. `docs/data.md` explains each setting."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from fkjax.errors import InputError
from fkjax.settings import Flag, Label, Names, Settings

EVERY_COLUMN = "*"


def _several(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple | set | range) else (value,)


def _by_column(codes: Any) -> Any:
    if isinstance(codes, Mapping):
        return codes
    return {EVERY_COLUMN: codes} if _several(codes) else {}


def _sources(value: Any) -> Any:
    given = (os.fspath(x) if isinstance(x, os.PathLike) else x for x in _several(value))
    return tuple(x for x in given if not (isinstance(x, str) and not x))


def _or_blank(value: Any) -> Any:
    return tuple("" if x is None else x for x in _several("" if value is None else value))


Values = Annotated[tuple[Label, ...], BeforeValidator(_several), Field(min_length=1)]


class Selection(Settings):
    id: Names = ()
    where: dict[Label, Annotated[Values, BeforeValidator(_or_blank)]] = Field(default_factory=dict)
    join: Annotated[tuple[Any, ...], BeforeValidator(_sources)] = ()
    missing_codes: Annotated[dict[Label, Values], BeforeValidator(_by_column)] = Field(
        default_factory=dict
    )
    blank_as: dict[Label, Label] = Field(default_factory=dict)
    rows_are_patients: Flag = False

    @model_validator(mode="after")
    def _check_selection(self) -> Self:
        if self.id and self.rows_are_patients:
            raise InputError("give either id= / --id or --rows-are-patients, not both.")
        return self


def selection_of(stated: Selection | None = None, **given: Any) -> Selection:
    """What is `given` and not None goes before what is `stated`, column by column. Codes add up."""
    new = Selection(**{name: value for name, value in given.items() if value is not None})
    old = stated or Selection()

    def by_column(name: str) -> dict[str, Any]:
        ours, theirs = getattr(new, name), getattr(old, name)
        taken = set(map(str.casefold, ours))
        return {key: value for key, value in theirs.items() if key.casefold() not in taken} | ours

    codes = {
        column: old.missing_codes.get(column, ()) + new.missing_codes.get(column, ())
        for column in old.missing_codes | new.missing_codes
    }
    return Selection(
        id=new.id or (() if new.rows_are_patients else old.id),
        where=by_column("where"),
        join=new.join if "join" in new.model_fields_set else old.join,
        missing_codes=codes,
        blank_as=by_column("blank_as"),
        rows_are_patients=new.rows_are_patients or (old.rows_are_patients and not new.id),
    )
