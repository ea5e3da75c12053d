"""Coding arms and binary biomarkers as 0 and 1, and factors by number."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fkjax.errors import InputError
from fkjax.io import cells
from fkjax.io.numerals import meaning, numbers_in
from fkjax.tables.column import Column
from fkjax.tables.options import several
from fkjax.tables.table import Table

Level = str | int | float | bool

NEGATIVE = {"no", "n", "none", "neg", "negative", "absent", "-", "nein", "non"}
NEGATIVE |= {"unchecked", "unticked"}
POSITIVE = {"yes", "y", "pos", "positive", "present", "+", "ja", "oui", "checked", "ticked"}
_UNKNOWN = re.compile(r"-\d+|9+")
_STRAY = " .,;:!'\""  # marks around a label that mean nothing
_EVENT = "event_level= / --event-level"
_TREATED, _CONTROL = "treated= / --treated", "control= / --control"


@dataclass(frozen=True)
class Levels:
    """The labels that are coded 0 and 1. For arms, they are control and treated."""

    zero: str
    one: str

    def reverses(self, zero: str | None, one: str | None) -> bool:
        """Whether either label is this pair's other level, however it is spelled."""
        key = str if cells.fold(self.zero) == cells.fold(self.one) else meaning
        pairs = (zero, self.one), (one, self.zero)
        return any(label is not None and key(label) == key(own) for label, own in pairs)


def code_arms(
    table: Table, column: str, *, treated: Level | None = None, control: Level | None = None
) -> tuple[NDArray[np.float64], Levels, NDArray[np.bool_]]:
    """Treated as 1 and control as 0, their labels, and which rows belong to other arms.

    Other arms and missing values are NaN. Only 0/1 and booleans are coded without being told.
    """
    arms = _Groups(table, column)
    if len(arms.names) < 2:
        raise arms.error(f"has only one arm ({arms.listing}). A comparison needs two.")
    one, zero = arms.require(treated, _TREATED), arms.require(control, _CONTROL)
    if one is None or zero is None:
        if len(arms.names) > 2:
            raise arms.error(
                f"has {len(arms.names)} arms: {arms.listing}. "
                f"Correct any misspelling, or name the two to compare ({_TREATED} and {_CONTROL})."
            )
        if one is None and zero is None:
            if [meaning(name) for name in arms.names] != [0, 1]:
                raise arms.error(f"has the arms {arms.listing}. Say which is treated ({_TREATED}).")
            zero = arms.names[0]
        rest = next(name for name in arms.names if name not in (zero, one))
        zero, one = zero or rest, one or rest
    if zero == one:
        raise arms.error(f"cannot have {one!r} as both arms. Change {_TREATED} or {_CONTROL}.")
    codes, other = arms.code(zero, one)
    return codes, Levels(zero, one), other


def pooled_arms(table: Table, column: str, *arms: Any) -> dict[str, str]:
    """Where an arm is given as several labels: each of them, with a name for them together."""
    pooled: dict[str, str] = {}
    if not any(isinstance(arm, tuple) for arm in arms):
        return pooled
    groups, taken = _Groups(table, column), list[str]()
    for arm, option in zip(arms, (_TREATED, _CONTROL), strict=True):
        labels = list(dict.fromkeys(str(groups.require(each, option)) for each in several(arm)))
        for label in set(labels) & set(taken):
            raise groups.error(f"cannot have {label!r} as both arms. Change {option}.")
        taken += labels
        pooled |= dict.fromkeys(labels if isinstance(arm, tuple) else (), " or ".join(labels))
    return pooled


def with_pooled(table: Table, column: str, pooled: Mapping[str, str]) -> Table:
    def renamed(own: Column) -> Column:
        for label, name in pooled.items():
            own = own.filled(table[column].equals(label), name)
        return own

    return table.mapped(renamed, column) if pooled else table


def numbers_of(column: Column, levels: Levels) -> tuple[float, ...] | None:
    """What a binary biomarker's levels are worth in the user's file, unless they are mere words."""
    codes = {meaning(label): code for code, label in column.value_labels().items()}
    if numbers := numbers_in(codes.get(meaning(label), label) for label in astuple(levels)):
        return numbers
    zero, one = map(meaning, astuple(levels))
    if zero in NEGATIVE or one in POSITIVE:
        return 0.0, 1.0
    return (1.0, 0.0) if one in NEGATIVE or zero in POSITIVE else None


def code_binary(
    table: Table, column: str, *, levels: Levels | None = None
) -> tuple[NDArray[np.float64], Levels]:
    """A two-valued column as 0, 1 and NaN, by `levels` or else in a fixed order of labels."""
    groups = _Groups(table, column, astuple(levels) if levels else ())
    groups.note_codes()
    if levels is None:
        if len(groups.names) != 2:
            name = groups.column
            remedy = (
                f"Give it as a factor: --factor {name}, and --prognostic-only {name} to adjust "
                "only."
            )
            if len(groups.names) < 2:
                remedy = (
                    f"If a blank means no, give --blank-as {name}=N (blank_as=). Or leave it out."
                )
            raise groups.error(
                f"must have exactly two values to be binary, but has {len(groups.names)}: "
                f"{groups.listing}. {remedy}"
            )
        return groups.code(*groups.names)[0], Levels(*groups.names)
    zero, one = groups.find(levels.zero), groups.find(levels.one)
    if zero is not None and zero == one:
        raise groups.error(f"cannot tell the levels {levels.zero!r} and {levels.one!r} apart.")
    codes, other = groups.code(zero, one)
    if other.any():
        row = int(other.argmax())
        raise table[column].refusal(
            row,
            f"{groups.labels[row]!r} is neither {levels.zero!r} nor {levels.one!r}. "
            "Correct it, or leave the cell blank if it is missing.",
        )
    return codes, levels


def code_factor(
    table: Table, column: str, known: Sequence[str], grows: bool
) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """Each cell's place among the levels, and those. New ones follow the `known`, or are NaN."""
    groups = _Groups(table, column, known, coded=True)
    groups.note_codes()
    places = {groups.find(level): place for place, level in enumerate(known)}
    new = [name for name in groups.names if name not in places]
    if grows:
        places |= {name: place for place, name in enumerate(new, len(known))}
    elif new:
        unseen = ", ".join(map(repr, new[:10]))
        table.note(column, f"the fit has not seen the level {unseen}, so it gets no result")
    return groups.numbered(places), (*known, *new * grows)


def code_levels(table: Table, column: str, levels: Sequence[str]) -> NDArray[np.float64]:
    """Each cell's place among ordered levels, of which some may not occur."""
    groups = _Groups(table, column, levels, coded=True)
    places = {groups.find(level): place for place, level in enumerate(levels)}
    for name in (name for name in groups.names if name not in places):
        raise table[column].refusal(
            next(k for k, label in enumerate(groups.labels) if groups.spelling.get(label) == name),
            f"{name!r} is not one of the levels ({', '.join(levels)}). Correct it, list every "
            "level in order (outcome_levels= / --level), or give it as a --missing-code.",
        )
    return groups.numbered(places)


def code_events(table: Table, column: str, level: Any) -> tuple[NDArray[np.float64], str]:
    """1 for an event and 0 for none, with its label. Only 0/1 and yes/no need no `level`.

    There may be several levels, of which some are yet to occur.
    """
    groups = _Groups(table, column)
    if level is not None:
        wanted = level if isinstance(level, tuple) else (level,)
        if not any(found := list(map(groups.find, wanted))):
            raise groups.error(f"has no value {wanted[0]!r} ({_EVENT}). It has {groups.listing}.")
        named = " or ".join(name or str(each) for name, each in zip(found, wanted, strict=True))
        return groups.numbered({name: name in found for name in groups.names}), named
    if len(groups.names) > 2:
        raise groups.error(
            f"should say whether the event happened, but has {len(groups.names)} values: "
            f"{groups.listing}. Say which are events ({_EVENT}, repeated), and the others count as "
            "none. Give ADaM's CNSR as --censored. Only a code for unknown is a --missing-code."
        )
    keys = {meaning(name): name for name in groups.names}
    if not (set(keys) <= {0, 1} or set(keys) <= NEGATIVE | POSITIVE):
        raise groups.error(f"has the values {groups.listing}. Say which is the event ({_EVENT}).")
    if len(groups.names) > 1 and (set(keys) <= NEGATIVE or set(keys) <= POSITIVE):
        raise groups.error(f"has {groups.listing}, which mean the same. Check the column.")
    one = next((name for key, name in keys.items() if key == 1 or key in POSITIVE), "1")
    return groups.numbered({name: name == one for name in groups.names}), one


def note_event_levels(table: Table, column: str, level: Any, otherwise: str) -> None:
    """Count the patients by what their level was taken for, unless there are just the two."""
    absent, wanted = table[column].absent(), level if isinstance(level, tuple) else (level,)
    if level is None or absent.all():
        return
    groups = _Groups(table.take(~absent), column)
    found = list(map(groups.find, wanted))
    if len(groups.names) <= 2 and len(wanted) == 1:
        return
    events = [
        f"{x or y} ({groups.sizes.get(x or '', 0):,})" for x, y in zip(found, wanted, strict=True)
    ]
    rest = [name for name in groups.names if name not in found]
    others = ", ".join(f"{name} ({groups.sizes[name]:,})" for name in rest[:20]) or "none"
    others += ", ..." * (len(rest) > 20)
    text = f"counted as an event: {', '.join(events)}; as {otherwise}: {others}"
    text += f"; as missing: {absent.sum():,}"
    unknown = [x for x in rest if is_unknown(x)]
    mistyped = [x for x in rest if (groups.find(x.strip(_STRAY)) or x) in found]
    for name in unknown[:1]:
        text += f". If {name!r} means unknown, give it as a --missing-code"
    for name in mistyped[:3]:
        text += f". {name!r} looks like a mistyped event: correct it, or give it as one too"
    table.note(column, text, doubt=bool(unknown or mistyped))


def is_unknown(label: Any) -> bool:
    """Whether a level looks like a code for a missing value."""
    return cells.means_unknown(label) or _UNKNOWN.fullmatch(label) is not None


def refuse_bare_flag(table: Table, column: str, level: Any) -> None:
    """Of a flag that is Y or blank, leaving out the blanks would keep one kind of outcome alone."""
    blank, values = table[column].where(cells.is_blank), set(table[column].texts) - {None}
    kinds = set(map(meaning, values))
    events = {meaning(table[column].text_of(x)) for x in several(level)}
    if blank.any() and kinds and (len(kinds) == 1 or kinds <= events):
        name, (value, *_) = table.column(column), values
        other = "0" if meaning(value) == 1 else "1" if meaning(value) == 0 else "N"
        raise InputError(
            f"{table.name}: column {name!r} is {value!r} or, for {blank.sum():,} patients, blank. "
            f"If a blank means the opposite, say so (blank_as= / --blank-as {name}={other}). "
            "Otherwise fill it in: leaving the blanks out would keep only one kind of outcome."
        )


def _order(label: str) -> tuple[int, float | str, str]:
    """A "no" comes first, then numbers by size, then text by the alphabet."""
    key = meaning(label)
    return 0 if key in NEGATIVE else 2 if isinstance(key, str) else 1, key, label


class _Groups:
    """The levels of a column, each under its commonest spelling."""

    def __init__(
        self, table: Table, column: str, known: Sequence[str] = (), coded: bool = False
    ) -> None:
        """Among `coded` levels, 1.1 and 1.10 are two."""
        self.table, self.column = table, table.column(column)
        self.labels = table.labels(column)
        counts = Counter(label for label in self.labels if label is not None)
        if not counts and not known:
            raise self.error("has no values: every cell is missing.")
        seen = set(map(str, known or counts))
        points = [label.rstrip("0") for label in seen if re.fullmatch(r"\d+\.\d+", label)]
        self.exact = cells.case_counts(seen) or (coded and len(set(points)) < len(points))
        spellings: dict[float | str, list[str]] = {}
        for label in sorted(counts, key=lambda label: (-counts[label], label)):
            spellings.setdefault(self._identity(label), []).append(label)
        for same in spellings.values():
            if len(same) > 1:
                table.note(column, f"{' and '.join(map(repr, same))} were read as one value")
        self.by_identity = {identity: same[0] for identity, same in spellings.items()}
        self.spelling = {label: same[0] for same in spellings.values() for label in same}
        self.names = sorted(self.by_identity.values(), key=_order)
        self.sizes = sizes = {
            same[0]: sum(counts[label] for label in same) for same in spellings.values()
        }
        shown = [f"{x!r} ({sizes[x]} row{'s' * (sizes[x] > 1)})" for x in self.names[:10]]
        self.listing = ", ".join(shown) + (", ..." if len(self.names) > 10 else "")

    def note_codes(self) -> None:
        """A biomarker would take them for levels."""
        if codes := list(filter(cells.is_redcap_code, self.names)):
            flags = " ".join(f"--missing-code {x if x.isalpha() else repr(x)}" for x in codes)
            text = "some levels look like REDCap's codes for a missing value. If they are, give "
            self.table.note(self.column, text + flags, doubt=True)

    def _identity(self, label: str) -> float | str:
        return label if self.exact else meaning(label)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.table.name}: column {self.column!r} {problem}")

    def find(self, level: Level) -> str | None:
        """The level that the user means."""
        return self.by_identity.get(self._identity(self.table[self.column].text_of(level)))

    def require(self, level: Level | None, option: str) -> str | None:
        """Like `find`, but a level that was given must be there."""
        if level is None:
            return None
        if (found := self.find(level)) is None:
            raise self.error(f"has no arm {level!r} ({option}). Its arms are {self.listing}.")
        return found

    def code(
        self, zero: str | None, one: str | None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The codes, and which rows have a value that is neither level."""
        codes = self.numbered({zero: 0, one: 1})
        return codes, np.isnan(codes) & pd.notna(self.labels)

    def numbered(self, numbers: Mapping[Any, float]) -> NDArray[np.float64]:
        """The number of each cell's level, or NaN."""
        codes = {label: numbers.get(name, np.nan) for label, name in self.spelling.items()}
        return np.array([codes.get(label, np.nan) for label in self.labels], float)
