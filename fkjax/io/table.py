"""The one reader: any supported file or frame becomes a `Table`."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fkjax.errors import InputError, unknown
from fkjax.io import cells, limits, numeric
from fkjax.io.datasets import read_dataset, read_parquet
from fkjax.io.delimited import read_delimited
from fkjax.io.excel import read_excel
from fkjax.io.frames import read_frame
from fkjax.io.source import Source
from fkjax.io.text import read_bytes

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
    ".sav": "sav",
}


class Table:
    """The user's data, whose columns are interpreted only when they are asked for.

    Interpreting a column can add to `notes`, so show them after the last column is read.
    """

    def __init__(self, source: Source, decimal: str | None = None, digest: str | None = None):
        limits.check_shape(source.name, *source.frame.shape)
        if source.frame.empty:
            raise InputError(f"{source.name} has no rows of data.")
        self.name: str = source.name
        self.frame: pd.DataFrame = source.frame
        self.notes: list[str] = source.notes
        self._source, self._decimal, self._digest = source, decimal, digest
        self._names = [str(name) for name in self.frame.columns]

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, name: str) -> bool:
        """Whether any column goes by `name`."""
        return bool(self._matches(name))

    def column(self, name: str) -> str:
        """The table's own spelling of `name`, ignoring stray spaces and case if it must."""
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self.name}: {unknown('column', str(name), self._names)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has {len(matches)} columns that {name!r} could mean "
                f"({', '.join(map(repr, matches))}). Give each its own name."
            )
        return matches[0]

    def row_label(self, i: int) -> str:
        """Where the user finds row `i`, such as "line 17"."""
        return self._source.wording.format(self._source.positions[i])

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column as finite floats, with NaN where it is missing."""
        refuse = partial(self.refusal, name)
        numbers = numeric.to_numbers(self._series(name), self._decimal, lambda: self._mark, refuse)
        if labelled := self.value_labels(name):
            present = {cells.label(number) for number in np.unique(numbers)}
            if codes := [f"{code} ({text})" for code, text in labelled.items() if code in present]:
                self.note(name, f"the labelled codes {', '.join(codes[:5])} count as numbers")
        return numbers

    def labels(self, name: str) -> NDArray[np.object_]:
        """The canonical text of each cell of a column, with None where it is missing."""
        named, column = self.value_labels(name), numeric.values(self._series(name))
        commas = any(isinstance(cell, str) and "," in cell for cell in column)
        mark = self._decimal or (self._mark if commas else None) or "."
        labels = [cells.label(cell, mark) for cell in column]
        for text in dict.fromkeys(labels):
            if text and (broken := cells.breakage(text)):
                raise self.refusal(name, labels.index(text), broken)
        return np.array([text and named.get(text, text) for text in labels], dtype=object)

    def value_labels(self, name: str) -> dict[str, str]:
        """A Stata or SPSS column's label for each code. Codes that share one are kept apart."""
        stored = self._source.value_labels.get(self.column(name), {})
        named = {
            key: text
            for code, label in stored.items()
            if (key := cells.label(code)) and (text := cells.trim(label))
        }
        uses = Counter(named.values())
        return {code: f"{x} ({code})" if uses[x] > 1 else x for code, x in named.items()}

    def checksum(self) -> str:
        """The SHA-256 of the file's bytes, or of a frame's names and values."""
        if self._digest is None:
            text = self.frame.to_csv(index=False, lineterminator="\n")
            self._digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
        return self._digest

    def labelled(self) -> pd.DataFrame:
        """The frame, with Stata's and SPSS's value labels in place of their codes."""
        frame = self.frame.copy()
        for name, labels in self._source.value_labels.items():
            frame[name] = frame[name].astype(object).replace(labels)
        return frame

    def has_decimal_commas(self, names: Sequence[str]) -> bool:
        """Whether these columns use decimal commas or, if they show no mark, the others do."""
        if self._decimal:
            return self._decimal == ","
        own = numeric.marks_in(pd.DataFrame({name: self._series(name) for name in names}))
        return (own or numeric.marks_in(self.frame)) == {","}

    def refusal(self, name: str, i: int, problem: str) -> InputError:
        """The error for row `i` of a column."""
        where = f"{self.name}, column {self.column(name)!r}, {self.row_label(i)}"
        return InputError(f"{where}: {problem}")

    def note(self, name: str, text: str) -> None:
        """Add a note about a column, once."""
        if (note := f"{self.name}, column {self.column(name)!r}: {text}.") not in self.notes:
            self.notes.append(note)

    def _matches(self, name: str) -> list[str]:
        exact = [each for each in self._names if each == name]
        return exact or [each for each in self._names if cells.fold(each) == cells.fold(name)]

    def _series(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self._names.index(self.column(name))]

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the table as a whole suggests, if it leaves no doubt."""
        marks, separator = numeric.marks_in(self.frame), self._source.separator
        if "," in marks:
            return "," if marks == {","} and separator != "," else None
        return "." if marks or separator != ";" else None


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
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark (decimal= / --decimal) is '.' or ',', not {decimal!r}.")
    if not isinstance(source, str | os.PathLike):
        return Table(read_frame(source), decimal)
    data = read_bytes(source, limits.MAX_FILE_BYTES)
    found = _read_file(data, os.fspath(source), sheet, encoding, list(columns))
    return Table(found, decimal, hashlib.sha256(data).hexdigest())


def _read_file(
    data: bytes, name: str, sheet: str | int | None, encoding: str | None, columns: Sequence[str]
) -> Source:
    by_extension = _EXTENSIONS.get(os.path.splitext(name)[1].lower())
    kind = next((x for start, x in _SIGNATURES.items() if data.startswith(start)), by_extension)
    if kind == "excel":
        return read_excel(data, name, sheet, columns)
    if kind is None:
        source = read_delimited(data, name, encoding, columns)
    elif kind == "parquet":
        source = read_parquet(data, name)
    else:
        source = read_dataset(data, name, kind, encoding)
    if sheet is not None:
        source.notes.append(f"{name} is not a workbook, so the sheet {sheet!r} was ignored.")
    return source
