"""The labels and units of a table's columns: the user's own, or else its file's."""

import re
from collections import Counter
from collections.abc import Mapping

from fkjax.errors import InputError, unknown
from fkjax.io import cells
from fkjax.settings import one_line
from fkjax.tables.options import Roles
from fkjax.tables.table import Table
from fkjax.wording.naming import Naming

# As in "Weight (kg)". Brackets that hold anything else, as in "ECOG (0-4)", stay in the label.
_UNITS = r"%|[kmµunp]?[gLl]|[cm]?m|mm ?Hg|bpm|kPa|points|(year|month|week|day|hour|minute)s"
_WITH_UNIT = re.compile(
    rf"(.+?) ?[(\[]({_UNITS}|(?:{_UNITS}|[mµunp]?mol|I?U|cells|10\^\d+)/\S+)[)\]]"
)
# ADaM labels its values alike whatever they are, and says what they are in PARAM.
_ADAM = {"aval": "{}", "base": "{} at baseline", "chg": "the change in {}"}


def stated_naming(roles: Roles, columns: Mapping[str, str], outcome: str) -> Naming:
    """`columns` has each biomarker's. The user may know one by either."""

    def of(texts: Mapping[str, str], *names: str) -> str:
        return next(
            (x for key, x in texts.items() if cells.fold(key) in map(cells.fold, names)), ""
        )

    labels, units = (
        {name: x for name, column in columns.items() if (x := of(texts, name, column))}
        for texts in (roles.labels, roles.units)
    )
    return Naming(labels, units, of(roles.labels, outcome), of(roles.units, outcome))


def require_known(roles: Roles, known: list[str], table: Table | None = None) -> None:
    for name in (*roles.labels, *roles.units):
        if cells.fold(name) not in map(cells.fold, known) and not (table and table.has(name)):
            raise InputError(f"labels and units: {unknown('column', name, known)}")


def file_naming(table: Table, columns: Mapping[str, str], outcome: str | None) -> Naming:
    """A label that two of the columns share would not tell them apart, and is not used."""
    found = {name: _own_label(table, column) for name, column in columns.items()}
    uses = Counter(label for label, _ in found.values())
    labels = {name: x for name, (x, _) in found.items() if x and uses[x] == 1 and x not in columns}
    units = {name: unit for name, (_, unit) in found.items() if unit}
    return Naming(labels, units, *(_own_label(table, outcome) if outcome else ()))


def _own_label(table: Table, name: str) -> tuple[str, str]:
    column, form = table[name], "{}"
    label = column.source.labels.get(column.name) or ""
    if cells.fold(name) in _ADAM:
        label = label * (not re.match("(?i)(analysis|baseline) value", label))
        if table.has("PARAM") and not table["PARAM"].faulty().any():
            measured = set(filter(None, table["PARAM"].texts))
            if len(measured) == 1:
                label, form = measured.pop(), _ADAM[cells.fold(name)]
    label = one_line(str(label))
    split = _WITH_UNIT.fullmatch(label)
    return (form.format(split[1]), split[2]) if split else (label and form.format(label), "")
