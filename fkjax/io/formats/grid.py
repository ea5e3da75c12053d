"""From the rows of a text file or a sheet to a table: titles, footers, totals and ragged rows."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, filterfalse, islice
from operator import eq

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.io import cells, limits, numerals
from fkjax.io.formats.header import HEAD, Row, find_header
from fkjax.io.formats.source import Source
from fkjax.notes import Doubt

# Max and Min are also names, and SD and N are also categories.
_SUMMARY = re.compile(
    r"\W*((grand |sub-?)?totals?|sum|mean|average|median|summe|gesamt|mittelwert|moyenne"
    r"|minimum|maximum|(?P<unsure>min|max|sd|std|st(d|\.|d\.)? ?dev|n|count))\s*(\(.*\))?\W*",
    re.IGNORECASE,
)
_BATCH_CELLS = 200_000  # held as Python lists at a time
_FEW_CATEGORIES = 20


def tabulate(
    name: str, rows: Iterator[Row], columns: Sequence[str], separator: str | None = None
) -> Source:
    """The table among `rows`, which come from a text file if there is a `separator`."""
    head = list(islice(rows, HEAD))
    if not head:
        raise InputError(f"{name} is empty.")
    at = find_header(head, columns)
    layout = _Layout(name, head[at], separator)
    if at:
        layout.note(f"the header is on {layout.unit} {head[at].number}; what is above was skipped")
    return layout.build(chain(head[at + 1 :], rows))


class _Layout:
    """Sorts the rows under a header into patients and the rest."""

    def __init__(self, name: str, header: Row, separator: str | None) -> None:
        self.name, self.header, self.separator = name, header, separator
        self.unit = "line" if separator else "row"
        self.names = [cells.trim(str(x)) if x is not None else "" for x in header.cells]
        self.extent = header.extent()
        self.notes: list[str] = []
        self.numbers: list[int] = []  # of the rows that were kept
        self.lengths: list[int] = []
        self.summaries: list[tuple[int, int]] = []  # row and column of words like "Total"
        self.blanks: list[int] = []  # the first row of each blank stretch under a filled one

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name}: {text}.")

    def build(self, rows: Iterable[Row]) -> Source:
        rows = self._without_footer(self._without_repeats(self._noting_blanks(rows)))
        body = map(self._keep, rows)
        size = max(1, _BATCH_CELLS // len(self.names))
        blank, dtype = ("", str) if self.separator else (None, object)
        frames = []
        while batch := list(islice(body, size)):
            width = max(len(self.names), *map(len, batch))
            limits.check_shape(self.name, len(self.numbers), width)
            padded = [x if len(x) == width else [*x, *[blank] * (width - len(x))] for x in batch]
            frames.append(pd.DataFrame(padded, dtype=dtype))
        if not frames:
            raise InputError(f"{self.name} has a header but no rows of data.")
        if self.separator:
            self._check_lengths()
        frame = self._named(self._without_totals(pd.concat(frames, ignore_index=True)))
        positions = self.numbers[: len(frame)]
        if among := [number for number in self.blanks if positions[0] < number < positions[-1]]:
            self.note(f"skipped blank {self.unit}s among the data, first at {self.unit} {among[0]}")
        return Source(self.name, frame, positions, self.unit + " {}", self.notes, self.separator)

    def _noting_blanks(self, rows: Iterable[Row]) -> Iterator[Row]:
        end = self.header.end
        for row in rows:
            if row.number > end:
                self.blanks.append(end)
            end = row.end
            yield row

    def _without_repeats(self, rows: Iterable[Row]) -> Iterator[Row]:
        names = [cells.fold(x) for x in self.header.cells[: self.extent]]
        repeats = []
        for row in rows:
            if len(row.cells) >= len(names) and all(map(eq, map(cells.fold, row.cells), names)):
                repeats.append(row.number)
            else:
                yield row
        if repeats:
            self.note(f"skipped {len(repeats)} repeated header(s), from {self.unit} {repeats[0]}")

    def _without_footer(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Lone remarks are held back, and are a footer if no patient follows them."""
        held: list[Row] = []
        end = self.header.end
        several_columns = len(self.header.filled()) > 1
        for row in rows:
            if several_columns and self._is_remark(row, set_apart=row.number > end):
                held.append(row)
                continue
            yield from held
            yield row
            held, end = [], row.end
        if held:
            text = str(held[0].filled()[0])[:60]
            self.note(f"skipped the footer from {self.unit} {held[0].number} ({text!r})")

    def _is_remark(self, row: Row, set_apart: bool) -> bool:
        filled = filterfalse(cells.is_blank, row.cells)
        text = next(filled)
        if next(filled, None) is not None or not isinstance(text, str) or numerals.is_number(text):
            return False
        prose = len(text.split()) > 2 or any(sign in text for sign in ":#(*")
        return not cells.is_missing(text) and (set_apart or prose)

    def _keep(self, row: Row) -> Sequence[object]:
        width, length = len(self.names), len(row.cells)
        if self.separator and (length < self.extent or (length > width and row.extent() > width)):
            raise self._ragged(row.number, length, width)
        first = next(filterfalse(cells.is_blank, row.cells))
        if isinstance(first, str) and _SUMMARY.fullmatch(first):
            self.summaries.append((len(self.numbers), row.cells.index(first)))
        self.numbers.append(row.number)
        self.lengths.append(length)
        return row.cells

    def _check_lengths(self) -> None:
        """Spare separators at the ends of lines are harmless only if every line has as many."""
        counts = Counter(self.lengths)
        usual = max(counts, key=lambda length: (counts[length], length == len(self.names)))
        for number, length in zip(self.numbers, self.lengths, strict=True):
            if length != usual:
                raise self._ragged(number, length, usual)

    def _ragged(self, number: int, length: int, expected: int) -> InputError:
        remedy = (
            f"Put quotes around any value that contains {self.separator!r}, and name every column"
            " (in R, write with row.names = FALSE)."
            if length > expected
            else "Give it a cell for every column (NA if missing), or delete it if it is not data."
        )
        return InputError(
            f"{self.name}, line {number}: {length} cell(s) where {expected} are expected, "
            f"so values could be in the wrong columns. {remedy}"
        )

    def _without_totals(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Drop summary rows at the end. One further up may be a patient, so it is refused."""
        totals: list[tuple[int, int]] = []
        for column in {column for _, column in self.summaries}:
            rows = [row for row, j in self.summaries if j == column]
            others = frame[column].drop(rows)
            if not (coded := _are_codes(others)):
                rows = [row for row in rows if not _is_unsure(frame.iat[row, column])]
            if (coded and others.is_unique) or not _is_category(frame, rows, column):
                totals += [(row, column) for row in rows]
            elif rows == [len(frame) - 1]:
                word = frame.iat[rows[0], column]
                where = f"{self.name}: {self.unit} {self.numbers[-1]} ({word!r})"
                text = f"{where} was read as a patient. If it is a summary, delete it."
                self.notes.append(Doubt(text))
        if not totals:
            return frame
        row, column = min(totals)
        where, word = f"{self.unit} {self.numbers[row]}", frame.iat[row, column]
        if row == 0 or row + len(totals) < len(frame):
            raise InputError(
                f"{self.name}, {where}: {word!r} looks like a summary, not a patient. "
                "Delete the summary rows, or reword the cell if this is a patient."
            )
        self.note(f"skipped {len(totals)} summary row(s), from {where} ({word!r})")
        return frame.iloc[:row]

    def _named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Name the columns, and drop those that have neither a name nor a value."""
        names = dict(enumerate(self.names))
        kept = [
            j
            for j in range(frame.shape[1])
            if names.get(j) or not all(map(cells.is_blank, frame[j].dropna()))
        ]
        return frame[kept].set_axis([names.get(j) or f"column {j + 1}" for j in kept], axis=1)


def _is_unsure(word: object) -> bool:
    match = _SUMMARY.fullmatch(str(word))
    return bool(match and match["unsure"])


def _are_codes(column: pd.Series) -> bool:
    """Whether a column holds numbers or identifiers, among which no word is a patient's value."""
    present = [str(cell) for cell in column.head(HEAD) if not cells.is_missing(cell)]
    return bool(present) and all(re.search(r"\d", text) for text in present)


def _is_category(frame: pd.DataFrame, rows: list[int], column: int) -> bool:
    """Whether a word like "Total" in `rows` is a patient's value, as in total or partial."""
    others = frame[column].drop(rows).unique()
    if len(others) > _FEW_CATEGORIES or any(map(numerals.is_number, others)):
        return False
    blank = frame.iloc[rows].map(cells.is_blank).to_numpy()
    elsewhere = frame.drop(rows).head(HEAD).map(cells.is_blank).to_numpy()
    gaps = blank & ~elsewhere.any(axis=0)  # where patients always have a value
    return not len(others) or not np.all(gaps.any(axis=1))
