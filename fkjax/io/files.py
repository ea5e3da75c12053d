"""Writing files so that a kill leaves either the old one or the whole new one."""

import csv
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_SIGNED_NUMBER = re.compile(r"[+-](\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?|[+-]")


def make_folder(folder: PathLike) -> Path:
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"cannot use {path} as a folder: a file is in the way.") from None
    except OSError as error:
        raise InputError(f"cannot create the folder {path}: {error.strerror}.") from None
    return path


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another place, or replace it on purpose "
            "(overwrite=True / --overwrite)."
        )


@contextmanager
def locked(folder: PathLike) -> Iterator[Path]:
    """The operating system drops the lock if its holder is killed."""
    from filelock import FileLock, Timeout

    path = make_folder(folder)
    lock = FileLock(path / ".lock", timeout=0, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another run is using {path}. Wait for it, or use another folder."
        ) from None
    try:
        yield path
    finally:
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the path that this yields. It becomes `path` if all goes well."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]], digits: int | None = 6
) -> None:
    """Floats keep `digits` significant digits, or all of them."""
    with replacing(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        write_rows(file, header, rows, digits)


def write_frame(path: Path, frame: "pd.DataFrame", digits: int | None = 6) -> None:
    write_csv(path, [str(name) for name in frame.columns], frame_rows(frame), digits)


def frame_rows(frame: "pd.DataFrame") -> Iterable[Iterable[Any]]:
    return frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)


def write_rows(
    file: Any, header: Sequence[str], rows: Iterable[Iterable[Any]], digits: int | None
) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_cell(name, digits) for name in header)
    writer.writerows([_cell(value, digits) for value in row] for row in rows)


def _cell(value: Any, digits: int | None) -> Any:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:.{digits}g}" if digits else repr(float(value))
    if isinstance(value, str):
        text = value.strip()
        if text[:1] in tuple("=+-@") and not _SIGNED_NUMBER.fullmatch(text):
            return "'" + value  # or a spreadsheet would run it as a formula
    return value
