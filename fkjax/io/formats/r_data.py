"""R's data files: .rds and .RData."""

import bz2
import gzip
import io
import lzma
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fkjax.errors import InputError, require_among
from fkjax.io import limits
from fkjax.io.formats.header import Row, likeliest
from fkjax.io.formats.r_objects import Node, column_labels, converted, frames_in
from fkjax.io.formats.source import Source, reading, require

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_ONE_OBJECT = b"X\n\x00\x00", b"A\n2\n", b"A\n3\n", b"B\n\x02\x00", b"B\n\x03\x00", b"B\n\x00\x00"
_WORKSPACE = b"RDX", b"RDA", b"RDB"


def is_r_data(data: bytes) -> bool:
    with suppress(OSError, EOFError, lzma.LZMAError, gzip.zlib.error):  # type: ignore[attr-defined]
        start = _unpacked(data, 6)
        if start.startswith(b"A\n"):  # which could start a CSV file of one column
            return b"\n787\n" in _unpacked(data, 60)
        return start.startswith(_ONE_OBJECT) or (
            start[:3] in _WORKSPACE and start[3:5] in (b"2\n", b"3\n")
        )
    return False


def read_r_data(
    data: bytes, name: str, choice: str | int | None, encoding: str | None, columns: Sequence[str]
) -> Source:
    """Of several data frames, the one named by `choice`, or that has most of the `columns`."""
    rdata = require("rdata", name)
    # The library warns of text in another encoding, which is kept as it is.
    with reading(name, "R data"), warnings.catch_warnings(action="ignore"):
        content = _unpacked(data, limits.MAX_UNPACKED_BYTES + 1)
        limits.check_bytes(f"{name}, unpacked,", len(content), limits.MAX_UNPACKED_BYTES)
        extension = ".rda" if content.startswith(_WORKSPACE) else ".rds"
        parsed = rdata.parser.parse_data(content, extension=extension)
        converter = rdata.conversion.SimpleConverter({}, default_encoding=encoding or "utf-8")
        frames = frames_in(Node(parsed.object, converter.convert))
        title = _choose(name, frames, choice, columns)
        (frame, values), labels = converted(frames[title]), column_labels(frames[title])
    notes = [f"{name}: read {title!r} (choose with sheet= / --sheet)."] * (
        len(frames) > 1 and not choice
    )
    return Source(name, frame, notes=notes, value_labels=values, labels=labels)


def _choose(name: str, frames: dict[str, Node], choice: Any, columns: Sequence[str]) -> str:
    if not frames:
        raise InputError(f"{name} holds no data frame. Save one with saveRDS, or as CSV.")
    if choice is not None and "" not in frames:
        require_among("data frame", [choice], frames)
        return str(choice)
    found = {key: Row(0, x.listed("names")).matches(columns) for key, x in frames.items()}
    return likeliest(name, "data frames", found)


def _unpacked(data: bytes, most: int) -> bytes:
    for start, packing in _PACKINGS.items():
        if data.startswith(start):
            with packing.open(io.BytesIO(data)) as stream:
                return bytes(stream.read(most))
    return data[:most]
