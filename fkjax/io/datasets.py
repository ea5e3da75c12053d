"""Formats that store typed columns: SAS, Stata, SPSS and Parquet."""

import codecs
import io
import os
from typing import Any

from fkjax.errors import InputError
from fkjax.io import limits
from fkjax.io.source import Source, reading, require
from fkjax.io.text import assumed

_KINDS = {
    "xport": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "dta": "a Stata file",
    "sav": "an SPSS file",
}


def read_dataset(data: bytes, name: str, kind: str, encoding: str | None) -> Source:
    """A SAS, Stata or SPSS file. Special and user-defined missing values become NaN."""
    pyreadstat = require("pyreadstat", name)
    if kind == "xport":
        _check_transport(data, name)

    def load(codec: str | None) -> Any:
        read, path = getattr(pyreadstat, f"read_{kind}"), os.path.expanduser(name)
        _, meta = read(path, encoding=codec, metadataonly=True)
        limits.check_shape(name, meta.number_rows or 0, meta.number_columns)
        # A transport file does not state its length, so stop just past the limits.
        most = min(limits.MAX_ROWS, limits.MAX_CELLS // max(meta.number_columns, 1))
        return read(path, encoding=codec, row_limit=0 if meta.number_rows else most + 1)

    notes = []
    with reading(name, _KINDS[kind]):
        try:
            frame, meta = load(encoding and codecs.lookup(encoding).name)
        except UnicodeDecodeError:
            frame, meta = load("WINDOWS-1252")
            notes.append(assumed(name))
    single = [column for column, kept in meta.readstat_variable_types.items() if kept == "float"]
    frame = frame.astype({x: "float32" for x in single if frame[x].dtype.kind == "f"})
    positions = range(1, len(frame) + 1)
    return Source(name, frame, positions, notes=notes, value_labels=meta.variable_value_labels)


def _check_transport(data: bytes, name: str) -> None:
    """The library would read a second data set as rows of the first, and a cut file in part."""
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{name} holds several data sets. Export the one with the patients alone.")
    if len(data) % 80:
        raise InputError(f"{name} is cut short or damaged. Copy or export it again.")


def read_parquet(data: bytes, name: str) -> Source:
    """A Parquet file. An index that pandas saved with a name becomes a column."""
    parquet = require("pyarrow.parquet", name)
    with reading(name, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas(integer_object_nulls=True)
        frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    return Source(name, frame, range(1, len(frame) + 1))
