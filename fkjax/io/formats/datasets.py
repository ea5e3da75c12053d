"""Formats that store typed columns: SAS, Stata, SPSS and Parquet."""

import codecs
import io
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from fkjax.errors import InputError
from fkjax.io import cells, limits
from fkjax.io.formats.source import Source, reading, require
from fkjax.io.text import assumed

_KINDS = {
    "xport": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "dta": "a Stata file",
    "sav": "an SPSS file",
}
_BAD_DATE = (OverflowError, ValueError)


def read_dataset(data: bytes, name: str, kind: str, encoding: str | None) -> Source:
    """A SAS, Stata or SPSS file. Special and user-defined missing values become NaN."""
    pyreadstat = require("pyreadstat", name)
    if kind == "xport":
        _check_transport(data, name)

    def read(**options: Any) -> Any:
        return getattr(pyreadstat, f"read_{kind}")(os.path.expanduser(name), **options)

    def load(codec: str | None) -> Any:
        _, meta = read(encoding=codec, metadataonly=True)
        limits.check_shape(name, meta.number_rows or 0, meta.number_columns)
        # A transport file does not state its length, so stop just past the limits.
        most = min(limits.MAX_ROWS, limits.MAX_CELLS // max(meta.number_columns, 1))
        rows = partial(read, encoding=codec, row_limit=0 if meta.number_rows else most + 1)
        try:
            return rows()
        except _BAD_DATE as error:
            if _is_encoding_fault(error):
                raise
            return _with_bad_dates(rows)

    with reading(name, _KINDS[kind]):
        for codec in [_iconv_name(encoding)] if encoding else [None, "WINDOWS-1252"]:
            try:
                frame, meta = load(codec)
                break
            except Exception as error:
                if not _is_encoding_fault(error):
                    raise
        else:
            raise InputError(
                f"{name} cannot be read as {encoding or 'UTF-8 or cp1252'}. Name its encoding "
                "(encoding= / --encoding)."
            )
    notes = [assumed(name)] * bool(codec and not encoding)
    single = [column for column, kept in meta.readstat_variable_types.items() if kept == "float"]
    frame = frame.astype({x: "float32" for x in single if frame[x].dtype.kind == "f"})
    labels = {"value_labels": meta.variable_value_labels, "labels": meta.column_names_to_labels}
    return Source(name, frame, notes=notes, **labels)


def _iconv_name(encoding: str) -> str:
    """Python's own spellings, such as euc_jp, mean nothing to the library."""
    try:
        name = codecs.lookup(encoding).name.upper().replace("_", "-")
    except LookupError:
        return encoding
    spellings = {"SHIFT-JIS": "SHIFT_JIS", "MAC-ROMAN": "MACINTOSH", "UTF-8-SIG": "UTF-8"}
    return spellings.get(name) or re.sub(r"^ISO(?=\d)", "ISO-", name)


def _is_encoding_fault(error: Exception) -> bool:
    words = "encoding", "character set"
    return isinstance(error, UnicodeError) or any(word in str(error).lower() for word in words)


def _with_bad_dates(read: Callable[..., Any]) -> Any:
    """The library gives up on the whole file, so find the columns at fault and mark them."""
    frame, meta = read(disable_datetime_conversion=True)
    for column, style in meta.original_variable_types.items():
        if (
            re.search(r"(?i)da|dt|time|yy|tod|mon|%-?t", style or "")
            and frame[column].dtype.kind in "if"
        ):
            try:
                frame[column] = read(usecols=[column])[0][column]
            except _BAD_DATE:
                frame[column] = cells.BAD_DATE
    return frame, meta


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
    return Source(name, frame)
