"""What every format's reader hands back, and how it calls on its library."""

import importlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import pandas as pd

from fkjax.errors import InputError
from fkjax.io import numeric


@dataclass
class Source:
    """A table's cells, and where they came from."""

    name: str
    frame: pd.DataFrame
    positions: Sequence[Any] | None = None  # as the user would look each row up, if not from 1
    wording: str = "row {}"  # of a position
    notes: list[str] = field(default_factory=list)
    separator: str | None = None  # of a text file
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # by column, then code
    labels: dict[str, str] = field(default_factory=dict)  # of the columns
    decimal: str | None = None  # the mark, if the user named it

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark that the table as a whole suggests, if it leaves no doubt."""
        marks = numeric.marks_in(self.frame)
        if "," in marks:
            return "," if marks == {","} and self.separator != "," else None
        return "." if marks or self.separator != ";" else None

    def place(self, row: int) -> str:
        """Where the user finds a row, such as "line 17"."""
        return self.wording.format(row + 1 if self.positions is None else self.positions[row])


def require(module: str, name: str) -> ModuleType:
    """Import a library of the `formats` extra, which the file `name` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {name} needs {module.partition('.')[0]}. "
            "Install it with: pip install 'fkjax[formats]'"
        ) from None


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"cannot read {name} as {kind} ({cause}). "
            "It may be damaged or protected by a password: export it again, or as CSV."
        ) from error
