"""Turning a file into text, whichever program saved it."""

import codecs
import os
import re
from pathlib import Path

from fkjax.errors import InputError
from fkjax.io import limits

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1b]")
_SAMPLE = 100_000  # bytes that a guess looks at
_REMEDY = "Save it as UTF-8, or name its encoding (encoding= / --encoding)."


def read_text(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    max_bytes: int = limits.MAX_FILE_BYTES,
) -> str:
    """The file's text, without a byte-order mark and with every line ending in a line feed."""
    return decode(read_bytes(path, max_bytes), os.fspath(path), encoding)[0]


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    """The file's bytes, unless there are more than `max_bytes` of them."""
    name, file = os.fspath(path), Path(os.path.expanduser(path))
    try:
        if file.is_dir():
            raise InputError(f"{name} is a folder. Name a file in it.")
        size = file.stat().st_size
        limits.check_bytes(name, size, max_bytes)
        with file.open("rb") as stream:
            data = stream.read() if size else stream.read(max_bytes + 1)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the name and the folder.") from None
    except PermissionError:
        raise InputError(
            f"no permission to read {name}. Check its access rights, and close it in Excel."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}.") from None
    limits.check_bytes(name, len(data), max_bytes)
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text of `data`, and a note if its encoding had to be assumed."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data)
    notes = []
    if codec is None:
        codec = "utf-8"
        if not _is_utf8(data):
            _refuse_binary(data[:_SAMPLE].decode("latin-1"), name)
            _check_western(data, name)
            codec = "cp1252"
            notes.append(assumed(name))
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        raise InputError(f"{name}, line {line}: this is not {codec} text. {_REMEDY}") from None
    except (LookupError, ValueError):
        raise InputError(
            f"unknown encoding {codec!r}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    _refuse_binary(text, name)
    return text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n"), notes


def assumed(name: str) -> str:
    """The note for a file that was taken to be in the Western Windows code page."""
    return (
        f"{name} is not UTF-8 and was read as cp1252. "
        "If letters look wrong, name its encoding (encoding= / --encoding)."
    )


def _refuse_binary(text: str, name: str) -> None:
    if "\x00" in text or len(_CONTROL.findall(text, 0, _SAMPLE)) > 1 + len(text[:_SAMPLE]) / 100:
        raise InputError(
            f"{name} is not a text file: it is damaged, compressed or in an unknown format. "
            "Save it again as plain UTF-8 text."
        )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, digits and separators put a zero in every other byte."""
    even, odd = data[:_SAMPLE:2].count(0), data[1:_SAMPLE:2].count(0)
    if max(even, odd) <= max(len(data[:_SAMPLE]) / 10, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _check_western(data: bytes, name: str) -> None:
    """Refuse what is plainly not cp1252. Detectors mistake the other code pages in short files."""
    lines = [line for line in data.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:1000])
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if 2 * in_runs > len(re.findall(rb"[\x80-\xff]", sample)):  # whole words, not lone accents
        raise InputError(
            f"{name} is in an unknown code page, such as cp1251 (Cyrillic), cp932 (Japanese) "
            f"or gbk (Chinese). {_REMEDY}"
        )
    if any(map(_is_utf8, lines)) or re.search(rb"\xc3[\xa0-\xbf]", data):  # a UTF-8 accent
        line = data[: data.index(next(x for x in lines if not _is_utf8(x)))].count(b"\n") + 1
        raise InputError(f"{name} mixes UTF-8 with another encoding, from line {line}. {_REMEDY}")
