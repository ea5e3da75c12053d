"""The one reader: any supported file or frame becomes a `Table`."""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fkjax.errors import InputError, unknown
from fkjax.io import cells, limits, numeric
from fkjax.io.files import printable
from fkjax.io.formats.dataset_json import is_json, read_dataset_json
from fkjax.io.formats.datasets import read_dataset, read_parquet
from fkjax.io.formats.delimited import read_delimited
from fkjax.io.formats.excel import read_excel
from fkjax.io.formats.frames import read_frame
from fkjax.io.formats.r_data import is_r_data, read_r_data
from fkjax.io.formats.source import Source
from fkjax.io.text import read_bytes
from fkjax.notes import Doubt
from fkjax.tables.column import Column

# Contents decide before the extension does: many an ".xls" export is really text.
_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PAR1\x15": "parquet",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_EXTENSIONS = {
    ".parquet": "parquet",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".dta": "dta",
    ".json": "json",
    ".ndjson": "json",
    ".dsjc": "json",
    ".sav": "sav",
}


class Earlier(NamedTuple):
    """The columns that have the outcome at the visits before its own, in order."""

    names: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()  # the labels of a long file's unscheduled visits
    problem: str = ""  # why they are not known, which matters only if an outcome is missing


@dataclass(frozen=True, eq=False)
class Table:
    """The user's data, whose columns are chosen, joined and interpreted only when asked for.

    Interpreting a column can add to `notes`, so show them after the last column is read.
    """

    source: Source
    names: list[str]
    fetch: Callable[[int], Column]  # by its place in `names`
    rows: np.ndarray  # of the source
    notes: list[str]
    checksum: Callable[[], str]  # the SHA-256 of a file's bytes, or of a frame's names and values
    steps: tuple[str, ...] = ()  # how its rows were chosen and joined
    recoded: bool = False  # whether codes and blanks have been given their meanings
    # Given a column's name: by reason, that column of the patients whom those steps left out.
    unchosen: Callable[[str], dict[str, np.ndarray]] = lambda name: {}
    earlier: Earlier | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Column:
        return self.fetch(self.names.index(self.column(name)))

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def index(self) -> pd.Index:
        return self.source.frame.index[self.rows]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Without any column in which a patient's rows disagree."""
        own = self.source.frame.columns
        labels = dict(enumerate([*own, *self.names[len(own) :]]))
        kept = {j: self.fetch(j).series for j in labels if not self.fetch(j).faulty().any()}
        frame = pd.DataFrame({j: series.reset_index(drop=True) for j, series in kept.items()})
        return frame.set_axis([labels[j] for j in kept], axis=1).set_axis(self.index)

    def labelled(self) -> pd.DataFrame:
        """The frame, with Stata's and SPSS's value labels in place of their codes."""

        def labelled(column: Column) -> Column:
            if labels := column.source.value_labels.get(column.name):
                return replace(column, series=column.series.astype(object).replace(labels))
            return column

        return self.mapped(labelled).frame

    def has(self, name: str) -> bool:
        """Whether any column goes by `name`."""
        return bool(self._matches(name))

    def column(self, name: str) -> str:
        """The table's own spelling of `name`, ignoring stray spaces and case if it must."""
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self.name}: {unknown('column', str(name), self.names)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has {len(matches)} columns that {name!r} could mean "
                f"({', '.join(map(repr, matches))}). Give each its own name."
            )
        return matches[0]

    def row_label(self, i: int) -> str:
        """Where the user finds row `i`, such as "line 17"."""
        return self.source.place(self.rows[i])

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column as finite floats, with NaN where it is missing."""
        numbers = self[name].numbers()
        if labelled := self[name].value_labels():
            present = {cells.label(number) for number in np.unique(numbers)}
            found = {code: f"{code} ({text})" for code, text in labelled.items() if code in present}
            for code in (code for code in found if cells.means_unknown(labelled[code])):
                remedy = f"If it stands for a missing value, give --missing-code {code}"
                self.note(name, f"the code {found[code]} counts as a number. {remedy}", doubt=True)
            if codes := list(found.values()):
                self.note(name, f"the labelled codes {', '.join(codes[:5])} count as numbers")
        return numbers

    def labels(self, name: str) -> NDArray[np.object_]:
        """The canonical text of each cell of a column, with None where it is missing."""
        return self[name].labels()

    def has_decimal_commas(self, names: Sequence[str]) -> bool:
        """Whether these columns use decimal commas or, if they show no mark, the others do."""
        if self.source.decimal:
            return self.source.decimal == ","
        own = numeric.marks_in(pd.DataFrame({name: self[name].series for name in names}))
        return (own or numeric.marks_in(self.source.frame)) == {","}

    def note(self, name: str, text: str, doubt: bool = False) -> None:
        """Add a note about a column, once."""
        column = self[name]
        note = f"{column.source.name}, column {column.name!r}: {text}."
        if note not in self.notes:
            self.notes.append(Doubt(note) if doubt else note)

    def take(self, rows: np.ndarray) -> "Table":
        """Some rows, by position or by mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self.mapped(lambda column: column.take(rows)), rows=self.rows[rows])

    def mapped(self, change: Callable[[Column], Column], *names: str) -> "Table":
        """A copy with some columns changed, or all."""
        own = set(map(self.column, names) if names else self.names)
        return replace(
            self,
            fetch=cache(lambda j: change(self.fetch(j)) if self.names[j] in own else self.fetch(j)),
        )

    def extended(self, names: Sequence[str], fetch: Callable[[int], Column]) -> "Table":
        """With further columns, which are fetched by their place among these `names`."""
        own = len(self.names)
        either = cache(lambda j: self.fetch(j) if j < own else fetch(j - own))
        return replace(self, names=[*self.names, *names], fetch=either)

    def _matches(self, name: str) -> list[str]:
        exact = [each for each in self.names if each == name]
        return exact or [each for each in self.names if cells.fold(each) == cells.fold(name)]


def _table(source: Source, decimal: str | None, digest: str | None = None) -> Table:
    frame, source = source.frame, replace(source, decimal=decimal)
    limits.check_shape(source.name, *frame.shape)
    if frame.empty:
        raise InputError(f"{source.name} has no rows of data.")
    names, rows = [str(name) for name in frame.columns], np.arange(len(frame))

    @cache
    def checksum() -> str:
        text = "" if digest else frame.to_csv(index=False, lineterminator="\n")
        return digest or hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()

    fetch = cache(lambda j: Column(names[j], frame.iloc[:, j], source, rows))
    return Table(source, names, fetch, rows, source.notes, checksum)


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Iterable[str] = (),
) -> Table:
    """Read a file, a pandas or polars frame, or a mapping of names to arrays.

    `columns` are the names that will be asked for. They help to find the header and the sheet.
    """
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return _table(read_frame(source), decimal)
    data = read_bytes(source, limits.MAX_FILE_BYTES)
    found = _read_file(data, printable(os.fspath(source)), sheet, encoding, list(columns))
    return _table(found, decimal, hashlib.sha256(data).hexdigest())


def _read_file(
    data: bytes, name: str, sheet: str | int | None, encoding: str | None, columns: Sequence[str]
) -> Source:
    by_extension = _EXTENSIONS.get(os.path.splitext(name)[1].lower())
    kind = next((x for start, x in _SIGNATURES.items() if data.startswith(start)), by_extension)
    if kind == "excel":
        return read_excel(data, name, sheet, columns)
    if is_r_data(data):
        return read_r_data(data, name, sheet, encoding, columns)
    if kind == "json" or (kind is None and is_json(data)):
        source = read_dataset_json(data, name, encoding)
    elif kind is None:
        source = read_delimited(data, name, encoding, columns)
    elif kind == "parquet":
        source = read_parquet(data, name)
    else:
        source = read_dataset(data, name, kind, encoding)
    if sheet is not None:
        source.notes.append(f"{name} is not a workbook, so the sheet {sheet!r} was ignored.")
    return source
