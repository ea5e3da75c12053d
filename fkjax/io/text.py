"""Turning a file into text, whichever program saved it."""

import codecs
import math
import os
import re
from pathlib import Path

from charset_normalizer import from_bytes

from fkjax.errors import InputError
from fkjax.io import limits

_MARKED = "utf_8", "utf_16", "utf_32"  # whose byte-order mark beats an encoding that is named
_USUAL = "cp1252", "utf_16_le", "utf_16_be"
_REMEDY = "Save it as UTF-8, or name its encoding (encoding= / --encoding)."


def read_text(path: str | os.PathLike[str], max_bytes: int = limits.MAX_FILE_BYTES) -> str:
    """The file's text, without a byte-order mark and with every line ending in a line feed."""
    return decode(read_bytes(path, max_bytes), os.fspath(path))[0]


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
    known = [*_MARKED, *([_known(encoding)] if encoding else _USUAL)]
    found = from_bytes(data, threshold=math.inf, cp_isolation=known, preemptive_behaviour=False)
    # Its ranking can put cp1252 before valid UTF-8, which is no accident.
    texts = sorted(found, key=lambda each: (each.encoding != "utf_8", each.encoding != "cp1252"))
    # A stray NUL would pass for UTF-16, in which the file's lines are lost.
    sound = (x for x in texts if "\0" not in str(x) and ("\n" in str(x) or b"\n" not in data))
    if not (best := next(sound, None)):
        raise InputError(f"{name} is not text in a known encoding, or is damaged. {_REMEDY}")
    guessed = best.encoding == "cp1252" and not encoding
    if guessed and re.search(rb"\xc3[\xa0-\xbf]", data):  # which would split a label in two
        raise InputError(f"{name} mixes UTF-8 with another encoding. {_REMEDY}")
    text = str(best).strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text, [assumed(name)] * guessed


def assumed(name: str) -> str:
    """The note for a file that was taken to be in the Western Windows code page."""
    return (
        f"{name} is not UTF-8 and was read as cp1252. "
        "If letters look wrong, name its encoding (encoding= / --encoding)."
    )


def _known(encoding: str) -> str:
    try:
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(
            f"unknown encoding {encoding!r}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
