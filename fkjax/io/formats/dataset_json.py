"""CDISC's Dataset-JSON 1.1: one object, or that with its rows on the lines that follow it.

The second form may be compressed, as .dsjc.
"""

import json
import re
import zlib
from typing import Any

import pandas as pd

from fkjax.errors import InputError
from fkjax.io import cells, limits, numerals
from fkjax.io.formats.source import Source, reading
from fkjax.io.text import decode

_START = re.compile(rb'[\xef\xbb\xbf\xff\xfe\x00\s]*(\[[\x00\s]*)?\{[\x00\s]*"')
_PACKED = b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda", b"\x1f\x8b"  # by zlib, or gzip
_RECORDS = re.compile(r'"records"\s*:\s*(\d{1,18})')
_NUMERIC = ("decimal", "integer", "float", "double")


def is_json(data: bytes) -> bool:
    try:
        return _START.match(_unpacked(data, 1000)[:1000]) is not None
    except zlib.error:
        return False


def _unpacked(data: bytes, most: int) -> bytes:
    if not data.startswith(_PACKED):
        return data
    return zlib.decompressobj(wbits=zlib.MAX_WBITS | 32).decompress(data, most)


def read_dataset_json(data: bytes, name: str, encoding: str | None) -> Source:
    with reading(name, "Dataset-JSON"):
        data = _unpacked(data, limits.MAX_FILE_BYTES + 1)
    limits.check_bytes(f"{name}, unpacked,", len(data), limits.MAX_FILE_BYTES)
    text, notes = decode(data, name, encoding)
    if stated := _RECORDS.search(text[:100_000]):
        limits.check_shape(name, int(stated[1]), 1)
    limits.check_shape(name, text.count("]") // 2, 1)  # before the rows take any memory
    with reading(name, "Dataset-JSON"):
        decoder = json.JSONDecoder(object_pairs_hook=lambda pairs: _unrepeated(name, pairs))
        header, end = decoder.raw_decode(text := text.lstrip())
        _require_version(name, header)
        lines = filter(str.strip, text[end:].split("\n"))
        rows, columns = [*header.get("rows", ()), *map(decoder.decode, lines)], header["columns"]
        limits.check_shape(name, len(rows), len(columns))
        if header.get("records", len(rows)) not in (len(rows), str(len(rows))):
            raise InputError(
                f"{name} states {header['records']} records, but has {len(rows):,}. It may be cut "
                "short: copy or export it again."
            )
        for number, row in enumerate(rows, 1):
            if not (isinstance(row, list) and len(row) == len(columns)):
                raise InputError(
                    f"{name}, record {number}: it should list one value for each of the "
                    f"{len(columns)} columns. Export it again."
                )
        found = {j: _column(each, [row[j] for row in rows]) for j, each in enumerate(columns)}
        frame = pd.DataFrame(found).set_axis([str(each["name"]) for each in columns], axis=1)
        labels = {str(each["name"]): each.get("label") for each in columns}
    return Source(name, frame, wording="record {}", notes=notes, labels=labels)


def _unrepeated(name: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise InputError(f"{name} has a key twice in one object. Export it again.")
    return found


def _require_version(name: str, header: Any) -> None:
    version = header.get("datasetJSONVersion") if isinstance(header, dict) else None
    if version is None or not {"columns"} <= header.keys() or not str(version).startswith("1."):
        what = f"Dataset-JSON {version}" if version else "JSON"
        raise InputError(
            f"{name} is {what}, but not laid out as Dataset-JSON 1.1. Export it as that, or as CSV."
        )


def _column(column: dict[str, Any], values: list[Any]) -> pd.Series:
    """Decimals are written as text, with a point, and a comma marks thousands.

    Where a comma cannot, the column breaks the standard, and is read as any other text is.
    """
    texts = [value.strip() for value in values if isinstance(value, str)]
    standard = column.get("dataType") in _NUMERIC and "," not in numerals.evidence(texts)

    def cell(value: Any) -> Any:
        if isinstance(value, list | dict):
            return cells.COMPOUND
        if standard and isinstance(value, str):
            number = numerals.parse(value.strip(), ".")
            return value if number is None or abs(number) > 2**53 else number
        return value

    return pd.Series(list(map(cell, values)), dtype=object).infer_objects()
