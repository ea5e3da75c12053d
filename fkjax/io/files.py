"""Writing files so that a kill leaves either the old one or the whole new one."""

import csv
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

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
    if path.expanduser().is_dir():
        raise InputError(f"{path} is a folder, but a file is to be written. Name the file.")
    if path.expanduser().exists() and not overwrite:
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
    path = path.expanduser()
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
    to: Path | TextIO,
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
    digits: int | None = 6,
    decimal: str = ".",
) -> None:
    """Floats keep `digits` significant digits, or all. Decimal commas go with semicolons."""
    with ExitStack() as stack:
        if isinstance(to, Path):
            partial = stack.enter_context(replacing(to))
            to = stack.enter_context(open(partial, "w", encoding="utf-8", newline=""))
        writer = csv.writer(to, delimiter=";" if decimal == "," else ",", lineterminator="\n")
        writer.writerows([_cell(x, digits, decimal) for x in row] for row in chain([header], rows))


def write_frame(
    to: Path | TextIO, frame: "pd.DataFrame", digits: int | None = 6, decimal: str = "."
) -> None:
    from fkjax.io.numeric import values

    columns = (zip(values(column), column.isna(), strict=True) for _, column in frame.items())
    rows = ([None if absent else x for x, absent in row] for row in zip(*columns, strict=True))
    write_csv(to, [str(name) for name in frame.columns], rows, digits, decimal)


def _cell(value: Any, digits: int | None, decimal: str) -> Any:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        text = f"{value:.{digits}g}" if digits else repr(float(value)).removesuffix(".0")
        return text.replace(".", decimal)
    if isinstance(value, str):
        text = value.strip()
        if text[:1] in tuple("=+-@") and not _SIGNED_NUMBER.fullmatch(text):
            return "'" + value  # or a spreadsheet would run it as a formula
    return value
