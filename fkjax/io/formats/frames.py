"""Data that is in memory already: pandas and polars frames, and mappings of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.io.formats.source import Source

_NAME = "the data"


def read_frame(data: Any) -> Source:
    """A copy of `data`. A pandas frame keeps its index, by which its rows are then named."""
    if isinstance(data, pd.DataFrame):
        return Source(_NAME, data.copy(), data.index, "the row with index {}")
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        data = {column.name: _from_polars(column) for column in data.lazy().collect()}
    if not isinstance(data, Mapping):
        raise InputError(
            f"cannot read data from a {type(data).__name__}. Give the path of a file, "
            "a pandas or polars frame, or a dict of columns."
        )
    indexes = [column.index for column in data.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("the columns have different indexes. Join them into one frame first.")
    columns = {name: _column(name, values) for name, values in data.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise InputError(f"every column needs one value per patient, but {lengths}.")
    frame = pd.DataFrame(columns)
    return Source(_NAME, frame, frame.index, "row {} (counting from 0)")


def _from_polars(column: Any) -> Any:
    """Converts without pyarrow, which `to_pandas` needs."""
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def _column(name: object, values: Any) -> pd.Series:
    if isinstance(values, list | tuple):
        values = pd.Series(values, dtype=object).infer_objects()
    elif not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        values = np.asanyarray(values)
    if values.ndim != 1:
        raise InputError(f"column {name!r} must be a list or 1-D array, with a value per patient.")
    return pd.Series(values).reset_index(drop=True)
