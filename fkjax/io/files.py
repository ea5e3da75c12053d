"""Writing files so that a kill leaves either the old one or the whole new one."""

import csv
import errno
import math
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from fkjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_PAUSES = (0, 0.1, 0.4)  # seconds: a virus scanner holds a file for a moment
_OWNER_ALONE = 0o600
_IN_USE = (
    "cannot be replaced, perhaps because it is open in Excel or another program. Close it and run "
    "again"
)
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


def refuse_to_replace_input(path: Path, *inputs: Any) -> None:
    for each in map(Path, (each for each in inputs if isinstance(each, str | os.PathLike))):
        with suppress(FileNotFoundError):
            if path.expanduser().samefile(each.expanduser()):
                raise InputError(f"{path} is read by this command. Write to another file.")


@contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Write to the path that this yields. It becomes `path` if all goes well.

    Any error names `path`. If that is open in another program, what was written is kept beside it.
    """
    path = make_folder(path.parent) / path.name
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(mode=_OWNER_ALONE if private or path.exists() else 0o666)
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        set_access(partial, path, private)
        _move_or_spare(partial, path)
    except OSError as error:
        if error.filename not in (None, str(partial), partial):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_partials(folder: Path) -> None:
    """Those that `replacing` left when it was killed."""
    for path in folder.glob(f".*.{'[0-9a-f]' * 8}.partial"):
        path.unlink()


def set_access(new: Path, old: Path, private: bool) -> None:
    """A file keeps the mode and group that it had. Some file systems have neither."""
    with suppress(PermissionError):
        if old.exists():
            if (group := old.stat().st_gid) != new.stat().st_gid:
                new.chmod(_OWNER_ALONE)  # which it stays, should the group be refused
                shutil.chown(new, group=group)
            shutil.copymode(old, new)
        elif private:
            new.chmod(_OWNER_ALONE)


def move(source: Path, target: Path, named: Path) -> None:
    """An error is about the file that is `named`."""
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return os.replace(source, target)
        except PermissionError:
            continue
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(named)) from None
    raise PermissionError(errno.EACCES, _IN_USE, str(named))


def _move_or_spare(partial: Path, path: Path) -> None:
    try:
        move(partial, path, path)
    except PermissionError:
        spares = (path.with_stem(f"{path.stem}.new{number or ''}") for number in count())
        os.rename(partial, spare := next(each for each in spares if not each.exists()))
        kept = f"{_IN_USE}. Its new contents are in {spare.name}"
        raise PermissionError(errno.EACCES, kept) from None


def printable(text: str) -> str:
    """A file's name or a typed argument may hold bytes that are not text."""
    return text.encode(errors="backslashreplace").decode()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(printable(text), encoding="utf-8", newline="\n")


def write_csv(
    to: Path | TextIO,
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
    digits: int | None = 6,
    decimal: str = ".",
    encoding: str = "utf-8",
    private: bool = False,
) -> None:
    """Floats keep `digits` significant digits, or all. Decimal commas go with semicolons."""
    with ExitStack() as stack:
        if isinstance(to, Path):
            partial = stack.enter_context(replacing(to, private))
            style: Any = {"encoding": encoding, "errors": "backslashreplace", "newline": ""}
            to = stack.enter_context(open(partial, "w", **style))
        writer = csv.writer(to, delimiter=";" if decimal == "," else ",", lineterminator="\n")
        writer.writerows([_cell(x, digits, decimal) for x in row] for row in chain([header], rows))


def write_frame(to: Path | TextIO, frame: "pd.DataFrame", **style: Any) -> None:
    """The `style` is that of `write_csv`."""
    from fkjax.io.numeric import values

    columns = (zip(values(column), column.isna(), strict=True) for _, column in frame.items())
    rows = ([None if absent else x for x, absent in row] for row in zip(*columns, strict=True))
    write_csv(to, [str(name) for name in frame.columns], rows, **style)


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
