"""A table's biomarkers as one matrix."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fkjax.io.coding import Levels, code_binary
from fkjax.io.table import Table


def read_biomarkers(
    table: Table,
    names: Sequence[str],
    binary: Collection[str],
    levels: Mapping[str, Levels],
    columns: Mapping[str, str] | None = None,
) -> tuple[np.ndarray, dict[str, Levels]]:
    """A column for each name, NaN where missing, and the labels behind each binary one's 0 and 1.

    `levels` holds the labels that are already settled, and `columns` the names that differ.
    """
    x, found = np.empty((len(table), len(names))), {}
    for j, name in enumerate(names):
        column = (columns or {}).get(name, name)
        if name in binary:
            x[:, j], found[name] = code_binary(table, column, levels=levels.get(name))
        else:
            x[:, j] = table.numbers(column)
    return x, found
