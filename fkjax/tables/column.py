"""One column, whose cells remember where they came from however rows are chosen and joined."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fkjax.errors import InputError
from fkjax.io import cells, numerals, numeric
from fkjax.io.formats.source import Source

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Conflict:
    """A disagreement over one cell, among a patient's rows or two files. Reading it is an error."""

    error: Callable[[], InputError]
    texts: Callable[[], Iterable[str | None]]  # all that are given for the cell


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    series: pd.Series
    source: Source
    rows: np.ndarray  # of the source
    faults: np.ndarray | None = None  # for each cell, None or a `Conflict`

    def take(self, rows: np.ndarray) -> "Column":
        """The cell is missing where a row is -1."""
        array: Any = self.series.array
        if isinstance(self.series.dtype, np.dtype):
            array = self.series.to_numpy()
        taken = pd.api.extensions.take(array, rows, allow_fill=True)
        faults = None if self.faults is None else np.append(self.faults, np.array([None]))[rows]
        series = pd.Series(taken, dtype=taken.dtype)
        return Column(self.name, series, self.source, np.append(self.rows, 0)[rows], faults)

    def blanked(self, where: Mask) -> "Column":
        blank = self.take(np.where(where, -1, np.arange(len(where)))) if where.any() else self
        return replace(blank, rows=self.rows)

    def filled(self, where: Mask, values: Any) -> "Column":
        if not where.any():
            return self
        mixed = numeric.values(self.series).astype(object)
        mixed[where] = values
        return replace(self, series=pd.Series(mixed, dtype=object))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place among the distinct cells, and those. The last of them is None."""
        try:
            codes, found = pd.factorize(self.series)
        except TypeError:  # a cell holds a list
            codes, found = np.arange(len(self.series)), self.series
        values = numeric.values(pd.Series(found, dtype=found.dtype)).astype(object)
        return codes, np.append(values, np.array([None]))

    def where(self, test: Callable[[Any], bool]) -> Mask:
        codes, values = self.distinct
        return np.fromiter(map(test, values), bool, len(values))[codes]

    def absent(self) -> Mask:
        if self.series.dtype.kind in "iubf":
            return self.series.isna().to_numpy()
        return self.where(cells.is_missing)

    def faulty(self) -> Mask:
        return np.zeros(len(self.rows), bool) if self.faults is None else pd.notna(self.faults)

    def minding(self, values: Iterable[Any]) -> "Column":
        """A copy with only the conflicts that involve these values. Elsewhere the first stands."""
        if self.faults is None:
            return self
        faults, minded = self.faults.copy(), {numerals.meaning(self.text_of(x)) for x in values}
        for row in np.flatnonzero(self.faulty()):
            if not minded.isdisjoint(map(numerals.meaning, filter(None, faults[row].texts()))):
                break  # which is refused, whatever follows
            faults[row] = None
        return replace(self, faults=faults)

    @cached_property
    def texts(self) -> NDArray[np.object_]:
        """The canonical text of each of the `distinct` cells, with None if it is missing."""
        values, named = self.distinct[1], self.value_labels()
        commas = any(isinstance(cell, str) and "," in cell for cell in values)
        mark = self.source.decimal or (self.source.mark if commas else None) or "."
        labels = [cells.label(cell, mark) for cell in values]
        # Where both are written, 1.1 and 1.10 may be two codes.
        written = {cell for cell in values if isinstance(cell, str) and mark in cell}
        for j, label in enumerate(labels if written else ()):
            if (
                label
                and "." in label
                and values[j] in written
                and label.replace(".", mark) in written
                and numerals.is_number(label)
            ):
                labels[j] = cells.trim(values[j]).replace(mark, ".")
        return np.array([text and named.get(text, text) for text in labels], dtype=object)

    @property
    def cell_texts(self) -> NDArray[np.object_]:
        """The text of every cell. Nothing is refused."""
        return self.texts[self.distinct[0]]

    def loose_numbers(self) -> NDArray[np.float64]:
        """With NaN for whatever is no number."""
        numbers = pd.to_numeric(pd.Series(self.texts), errors="coerce").to_numpy(float)
        return numbers[self.distinct[0]]

    def labelled(self, test: Callable[[str], Any]) -> Mask:
        """Which cells have a text that passes a test. Nothing is refused."""
        passes = [text is not None and bool(test(text)) for text in self.texts]
        return np.array(passes)[self.distinct[0]]

    def text_of(self, value: Any) -> str:
        """A value that the user gives: a label, or failing that a Stata or SPSS code."""
        mark = (
            "," if "," in str(value) and (self.source.decimal or self.source.mark) == "," else "."
        )
        text, named = cells.label(value, mark) or str(value), self.value_labels()
        if text in named and numerals.meaning(text) not in map(numerals.meaning, named.values()):
            return named[text]
        return text

    def equals(self, value: Any) -> Mask:
        """However it is spelled."""
        same = self.identity()
        wanted = same(self.text_of(value))
        if self.series.dtype.kind in "iuf" and not self.value_labels():  # it may have millions
            numbers = numeric.values(self.series) if self.series.dtype.kind == "f" else self.series
            found = isinstance(wanted, float) & pd.Series(numbers).eq(wanted).fillna(False)
            return found.to_numpy(bool)
        return self.labelled(lambda each: same(each) == wanted)

    def identity(self) -> Callable[[str], float | str]:
        """What the spellings of one of its values share."""
        if self.series.dtype.kind in "iubf":
            return numerals.meaning
        return str if cells.case_counts(set(self.texts) - {None}) else numerals.meaning

    def labels(self) -> NDArray[np.object_]:
        self._refuse_faults()
        labels = self.cell_texts
        for row in np.flatnonzero(self.labelled(cells.breakage))[:1]:
            raise self.refusal(row, str(cells.breakage(labels[row])))
        return labels

    def numbers(self) -> NDArray[np.float64]:
        self._refuse_faults()
        source = self.source
        return numeric.to_numbers(self.series, source.decimal, lambda: source.mark, self.refusal)

    def value_labels(self) -> dict[str, str]:
        """A Stata or SPSS column's label for each code. Codes that share one are kept apart."""
        named = {
            key: text
            for code, label in self.source.value_labels.get(self.name, {}).items()
            if (key := cells.label(code)) and (text := cells.trim(label))
        }
        uses = Counter(named.values())
        return {code: f"{x} ({code})" if uses[x] > 1 else x for code, x in named.items()}

    def place(self, i: Any) -> str:
        return self.source.place(self.rows[i])

    def refusal(self, i: int, problem: str) -> InputError:
        where = f"{self.source.name}, column {self.name!r}, {self.place(i)}"
        return InputError(f"{where}: {problem}")

    def _refuse_faults(self) -> None:
        if self.faults is not None and (faulty := self.faulty()).any():
            raise self.faults[faulty.argmax()].error()
