"""Reading a column as numbers, and settling its decimal mark without a guess."""

import math
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fkjax.errors import InputError
from fkjax.io import cells, numerals

Refusal = Callable[[int, str], InputError]  # the error for a row, given what is wrong with it

_SAMPLE = 1000  # rows that are searched for the table's decimal mark


def values(column: pd.Series) -> NDArray[Any]:
    """A column's cells. A float32 1.1 is widened to 1.1, the number that a CSV export has."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = values(dtype.categories.to_series()).astype(object)
        return np.append(categories, np.array([None]))[column.cat.codes.to_numpy()]
    if dtype.kind != "f":
        return column.to_numpy(dtype=object)
    size = getattr(dtype, "itemsize", 8)
    array = column.to_numpy(dtype=f"f{size}", na_value=np.nan)
    return (array.astype(str) if size < 8 else array).astype(np.float64)


def marks_in(frame: pd.DataFrame) -> set[str]:
    """The decimal marks that the table's columns of numbers as text are seen to use."""
    marks: set[str] = set()
    for _, column in frame.head(_SAMPLE).items():
        texts = {cells.trim(x) for x in column if isinstance(x, str) and not cells.is_missing(x)}
        if all(map(numerals.is_number, texts)):
            marks.update(numerals.evidence(texts))
    return marks


def to_numbers(
    column: pd.Series, decimal: str | None, usual: Callable[[], str | None], refuse: Refusal
) -> NDArray[np.float64]:
    """A column as finite floats and NaN. `usual` gives the mark that the whole table suggests."""
    texts: dict[int, str] = {}
    if column.dtype.kind in "iub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    numbers = values(column)
    if numbers.dtype == object:
        numbers, texts = _split(numbers)
    if {text.lower() for text in texts.values()} <= {"true", "false"} and np.isnan(numbers).all():
        texts = {row: str(int(text.lower() == "true")) for row, text in texts.items()}
    mark = decimal or _settle_mark(texts, usual, refuse)
    for row, text in texts.items():
        number = numerals.parse(text, mark)
        if number is None or math.isinf(number):
            raise refuse(row, numerals.complaint(text, mark))
        numbers[row] = number
    for row in np.flatnonzero(np.isinf(numbers))[:1].tolist():
        raise refuse(row, numerals.complaint(str(numbers[row]), mark))
    return np.where((numbers > cells.SAS_ZERO[0]) & (numbers < cells.SAS_ZERO[1]), 0.0, numbers)


def _split(column: NDArray[np.object_]) -> tuple[NDArray[np.float64], dict[int, str]]:
    """The cells that are numbers already, and by row the text of the others that are present."""
    numbers, texts = np.full(len(column), np.nan), {}
    for row, cell in enumerate(column):
        if isinstance(cell, bytes):
            cell = cell.decode(errors="backslashreplace")
        if cells.is_missing(cell):
            continue
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
            numbers[row] = float(str(cell) if isinstance(cell, int | np.floating) else cell)
        elif (text := cells.trim(str(cell))).lower() != "null":
            texts[row] = text
    return numbers, texts


def _settle_mark(texts: dict[int, str], usual: Callable[[], str | None], refuse: Refusal) -> str:
    """The column's decimal mark. A mark groups thousands only if the column itself proves it."""
    seen = numerals.evidence(texts.values())
    if len(seen) > 1:
        first, second = seen.values()
        raise refuse(
            next(row for row, text in texts.items() if text == second),
            f"{second!r} and the earlier {first!r} have different decimal marks. "
            "Use one throughout the column.",
        )
    mark = next(iter(seen), None)
    if unsure := {row: text for row, text in texts.items() if numerals.reads_two_ways(text)}:
        if mark and numerals.evidence(x for x in texts.values() if numerals.OTHER_MARK[mark] in x):
            return mark
        # Whole hundreds beside values that all have three decimals look like 999 and 1.485.
        hundreds = {text for text in texts.values() if len(text) == 3 and text.isdecimal()}
        mark = mark or (usual() if len(hundreds) < 2 else None)
        for row, text in unsure.items():
            if mark is None or mark not in text:
                raise refuse(
                    row,
                    f"{text!r} could mean {text.replace(',', '.')} or {text[:-4]}{text[-3:]}. "
                    "Name the decimal mark: decimal='.' or ',' (--decimal).",
                )
    return mark or "."
