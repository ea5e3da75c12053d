"""The options for reading a trial's file, declared once. `docs/data.md` explains each.

A field here is a keyword of the Python verbs, a flag of their commands, and a setting of `[data]`.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from inspect import Parameter
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from fkjax.errors import InputError
from fkjax.settings import Caption, Flag, Integer, Label, Labels, Names, Settings

EVERY_COLUMN = "*"
MAX_VISITS = 50  # before that of the outcome
NO_VISITS, ALL_DUE, OBSERVED_DUE = "none", "all", "observed"  # in place of a column's name


def several(value: Any) -> tuple[Any, ...]:
    value = value.tolist() if getattr(value, "ndim", 0) == 1 else value
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple | set | range) else (value,)


def one_or_several(value: Any) -> Any:
    """One value stays as it is, however it was given."""
    values = several(value)
    return values if len(values) > 1 else next(iter(values), None)


def _by_column(codes: Any) -> Any:
    if isinstance(codes, Mapping):
        return codes
    return {EVERY_COLUMN: codes} if several(codes) else {}


def _sources(value: Any) -> Any:
    given = (os.fspath(x) if isinstance(x, os.PathLike) else x for x in several(value))
    return tuple(x for x in given if not (isinstance(x, str) and not x))


def _or_blank(value: Any) -> Any:
    return tuple("" if x is None else x for x in several("" if value is None else value))


def _pairs(flag: str, texts: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in texts:
        column, sign, value = text.partition("=")
        if not (sign and column.strip()) or column.endswith(tuple("!<>")) or value[:1] == "=":
            raise InputError(f"cannot read {flag} {text!r}. Write it as COLUMN=VALUE.")
        found.setdefault(column.strip(), []).append(value)
    return found


def _codes(flag: str, texts: list[str]) -> dict[str, list[str]]:
    return _pairs(flag, [text if "=" in text else f"{EVERY_COLUMN}={text}" for text in texts])


def _meanings(flag: str, texts: list[str]) -> dict[str, str]:
    for column, values in (found := _pairs(flag, texts)).items():
        if len(set(values)) > 1:
            raise InputError(f"{flag} gives {column!r} two meanings. Give one.")
    return {column: values[0] for column, values in found.items()}


@dataclass(frozen=True)
class Typed:
    """How an option is typed on the command line. One with a `flag` of its own may be repeated."""

    metavar: str
    help: str
    flag: str = ""
    parse: Callable[[str, list[str]], Any] = lambda flag, texts: texts


Values = Annotated[tuple[Label, ...], BeforeValidator(several), Field(min_length=1)]


class Selection(Settings):
    """How a file's rows are to become patients."""

    sheet: Annotated[
        str | Integer | None,
        Typed("TEXT", "A sheet, by name or number from 1, or a frame in .RData."),
    ] = None
    encoding: Annotated[str | None, Typed("TEXT", "The text encoding, such as cp1250.")] = None
    decimal: Annotated[Literal[".", ","] | None, Typed("MARK", "The decimal mark: '.' or ','.")] = (
        None
    )
    id: Annotated[Names, Typed("COL", "Names the patient, whose rows are joined.", "--id")] = ()
    where: Annotated[
        dict[Label, Annotated[Values, BeforeValidator(_or_blank)]],
        Typed("COL=VALUE", "Keep only these rows. COL= keeps the blanks.", "--where", _pairs),
    ] = Field(default_factory=dict)
    join: Annotated[
        tuple[Any, ...],
        BeforeValidator(_sources),
        Typed("FILE", "Add its columns, by --id.", "--join"),
    ] = ()
    missing_codes: Annotated[
        dict[Label, Values],
        BeforeValidator(_by_column),
        Typed("[COL=]VALUE", "Such as -99: it means missing.", "--missing-code", _codes),
    ] = Field(default_factory=dict)
    blank_as: Annotated[
        dict[Label, Label], Typed("COL=VALUE", "What a blank means.", "--blank-as", _meanings)
    ] = Field(default_factory=dict)
    count: Annotated[Label | None, Typed("COL", "How many patients a row stands for.")] = None
    rows_are_patients: Annotated[Flag, Typed("", "Even where an identifier repeats.")] = False

    @classmethod
    def given(cls, **options: Any) -> Self:
        """The options of a call, in which None stands for no choice."""
        return cls(**{name: value for name, value in options.items() if value is not None})

    @model_validator(mode="after")
    def _check_selection(self) -> Self:
        if self.id and self.rows_are_patients:
            raise InputError("give either id= / --id or --rows-are-patients, not both.")
        if self.id and self.count:
            raise InputError(
                "give either id= / --id or count= / --count: an identifier is one patient's."
            )
        return self

    @property
    def settles_rows(self) -> bool:
        """Whether the user has said what a row is."""
        return bool(self.id or self.count or self.rows_are_patients)

    def over(self, stated: "Selection") -> Self:
        """These options go before those that were `stated`, column by column. Codes add up."""
        old = {name: value for name, value in stated if name in type(self).model_fields}
        own = {name: getattr(self, name) for name in self.model_fields_set}
        chosen = old | {name: value for name, value in own.items() if value != ""}
        chosen |= {name: True for name, value in old.items() if value is True}
        for name in ("where", "blank_as"):
            taken = set(map(str.casefold, ours := getattr(self, name)))
            chosen[name] = {k: x for k, x in old[name].items() if k.casefold() not in taken} | ours
        chosen["missing_codes"] = {
            column: stated.missing_codes.get(column, ()) + self.missing_codes.get(column, ())
            for column in stated.missing_codes | self.missing_codes
        }
        chosen["id"] = self.id or (() if self.settles_rows else stated.id)
        chosen["count"] = self.count or (None if self.settles_rows else stated.count)
        chosen["rows_are_patients"] &= not self.id
        if own.keys() & (arms := {"treated", "control"}):
            chosen |= {name: own.get(name) for name in arms}
        return type(self)(**chosen)


class Roles(Settings):
    """What the columns mean. A level may be text, a number or a truth value."""

    outcome: Annotated[Label | None, Typed("COL", "Default: the study's.")] = None
    treatment: Annotated[Label | None, Typed("COL", "Default: the study's.")] = None
    treated: Annotated[
        Any,
        BeforeValidator(one_or_several),
        Typed("LEVEL", "The label of the treated arm. Several are pooled.", "--treated"),
    ] = None
    control: Annotated[
        Any,
        BeforeValidator(one_or_several),
        Typed("LEVEL", "The label of the control arm. Several are pooled.", "--control"),
    ] = None
    strata: Annotated[
        Labels, Typed("COL", "What randomisation was stratified by.", "--stratum")
    ] = ()
    event: Annotated[Label | None, Typed("COL", "For a time: 1 if it ends in the event.")] = None
    censored: Annotated[Label | None, Typed("COL", "Or 0 if it does, as in ADaM's CNSR.")] = None
    event_level: Annotated[
        Any,
        BeforeValidator(one_or_several),
        Typed("LEVEL", "A label that is an event, unless that is 1 or yes.", "--event-level"),
    ] = None
    start: Annotated[
        Label | None, Typed("COL", "For a time: the date or age that it runs from.")
    ] = None
    exposure: Annotated[
        Label | None, Typed("COL", "For a count: how long the patient was followed.")
    ] = None
    outcome_levels: Annotated[
        Labels,
        BeforeValidator(several),
        Typed("LEVEL", "An ordinal outcome's labels, from the lowest up.", "--level"),
    ] = ()
    earlier: Annotated[
        Labels,
        BeforeValidator(several),
        Typed("COL", "The outcome at an earlier visit, in order; or none.", "--earlier"),
    ] = ()
    due: Annotated[
        Label | None, Typed("COL", "Says whose outcome is due; or all, or observed.")
    ] = None
    due_by: Annotated[
        Label | None,
        BeforeValidator(lambda value: value.isoformat() if isinstance(value, date) else value),
        Typed("DATE", "If --due has dates: the last for which the outcome is due."),
    ] = None
    labels: Annotated[
        dict[Label, Caption], Typed("COL=TEXT", "What reports call a column.", "--label", _meanings)
    ] = Field(default_factory=dict)
    units: Annotated[
        dict[Label, Caption], Typed("COL=TEXT", "The unit of a column.", "--unit", _meanings)
    ] = Field(default_factory=dict)


class EventColumns(NamedTuple):
    """The roles that only some families' outcomes have."""

    event: str | None = None
    censored: str | None = None
    event_level: Any = None  # one label, or a tuple of them
    start: str | None = None  # from which a time runs, unless that is 0
    exposure: str | None = None
    outcome_levels: Any = None

    @classmethod
    def of(cls, roles: Roles) -> "EventColumns":
        own = cls(*(getattr(roles, name) for name in cls._fields))
        return own._replace(outcome_levels=own.outcome_levels or None)

    @property
    def ending(self) -> list[str]:
        return [name for name in (self.event, self.censored) if name]

    @property
    def columns(self) -> list[str]:
        return [*self.ending, *filter(None, [self.start, self.exposure])]


class Reading(Selection, Roles):
    """All the options."""

    impute_covariates: Annotated[
        Flag, Typed("", "Keep patients who lack a prognostic-only variable.")
    ] = False


def keywords(record: type[Settings], *without: str) -> list[Parameter]:
    """Each option is off, or None for no choice, unless it is given."""
    return [
        Parameter(name, Parameter.KEYWORD_ONLY, default=False if field.default is False else None)
        for name, field in record.model_fields.items()
        if name not in without
    ]
