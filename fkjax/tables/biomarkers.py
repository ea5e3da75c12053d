"""A table's biomarkers as one matrix."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fkjax.io import cells, numerals
from fkjax.tables.column import Column, Mask
from fkjax.tables.levels import Levels, code_binary, code_factor
from fkjax.tables.table import Table


@dataclass(frozen=True)
class Codebook:
    """The labels behind the numbers of binary biomarkers and factors, and their columns."""

    levels: Mapping[str, Levels] = field(default_factory=dict)
    factors: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)

    def column(self, name: str) -> str:
        return self.columns.get(name, name)


def read_biomarkers(
    table: Table,
    names: Sequence[str],
    book: Codebook,
    binary: Collection[str] = (),
    factors: Collection[str] = (),
) -> tuple[np.ndarray, Codebook]:
    """A column for each name, NaN where missing, and the book with what was learned.

    It learns the levels of those that are `binary`, and any new ones of the `factors`.
    """
    x, levels, categories = np.empty((len(table), len(names))), {}, {}
    for j, name in enumerate(names):
        column = book.column(name)
        if name in factors or name in book.factors:
            known = book.factors.get(name, ())
            x[:, j], categories[name] = code_factor(table, column, known, name in factors)
        elif name in binary or name in book.levels:
            x[:, j], levels[name] = code_binary(table, column, levels=book.levels.get(name))
        else:
            x[:, j] = table.numbers(column)
    return x, replace(book, levels=levels, factors=categories)


def unreadable(column: Column, name: str, book: Codebook) -> Mask:
    """The cells for which reading a biomarker by the book would be refused."""
    if name in book.factors:
        bad = column.labelled(cells.breakage)
    elif levels := book.levels.get(name):
        bad = ~(column.equals(levels.zero) | column.equals(levels.one))
    else:
        bad = ~column.where(numerals.is_number)
    return bad & ~column.absent() | column.faulty()
