"""What one cell says: missing, broken, or a label."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

UNCALCULATED = "#UNCALCULATED"  # stands for an Excel formula that has no saved result
BAD_DATE = "#DATE!"  # stands for the cells of a column that holds an impossible date
COMPOUND = "#LIST!"  # stands for a cell that holds a list, a matrix's row or another object
SAS_ZERO = (5.39e-79, 5.4e-79)  # what pandas.read_sas makes of a zero lies between these

# "None", "null" and "-" are absent on purpose: they name arms, genotypes and test results.
_MISSING = re.compile(r"(?i:|n/?a|n\.a\.|-?nan|<na>|#n/?a|#nv|\.[a-z_]?)|NULL|NaT|\\N")
_REDCAP = re.compile(r"(.* \()?(UNK|NASK|ASKU|NAVU?|MSK|INV|(?<=\()N[IP])\)?")
_UNKNOWN = re.compile(
    r"(?i)\?|unk|n/?a|(unknown|missing|refused|declined|lost|no (answer|data|response given))\b.*"
    r"|(not|un) ?(done|known|recorded|applicable|available|assessed|measured|asked|answered)\b.*"
    r"|do(n.?t| not) know.*"
)
_EXCEL_ERROR = re.compile(r"#(DIV/0!|[A-Z]{3,}[!?])|#{3,}")
_SAS_ZERO_TEXT = re.compile(r"5[.,]397\d*[eE]-0?79")
_GENOTYPE = re.compile(r"([a-z])/?\1")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def trim(text: str) -> str:
    """`text` without padding or invisible marks, and with accents in one Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def fold(name: object) -> str:
    """What is left of a name when stray spaces and letter case are ignored."""
    if not (text := str(name)).isascii():
        text = unicodedata.normalize("NFKC", trim(text))
    return " ".join(text.casefold().split())


def case_counts(labels: Collection[str]) -> bool:
    """Whether letter case tells values apart: where nothing else does, or as in AA, Aa and aa."""
    folds = Counter(map(fold, labels))
    return any(n > 1 and (len(folds) == 1 or _GENOTYPE.fullmatch(x)) for x, n in folds.items())


def loose(identifier: str) -> str:
    """Without letter case or leading zeros, which spreadsheets lose."""
    return identifier.lstrip("0") if identifier.isdecimal() else identifier.casefold()


def is_blank(cell: object) -> bool:
    """Whether nothing at all is written in a cell of a file."""
    if isinstance(cell, str):
        return not (cell.strip() if cell.isascii() else trim(cell))
    return cell is None


def is_redcap_code(text: str) -> bool:
    """Whether it is one of REDCap's codes for a missing value, or a label that ends in one."""
    return _REDCAP.fullmatch(text) is not None


def means_unknown(label: str) -> bool:
    """Whether its words say that there is no value."""
    return is_redcap_code(label) or _UNKNOWN.fullmatch(label) is not None


def is_missing(cell: Any) -> bool:
    """Whether a cell is blank or holds one of the usual marks for a missing value."""
    if isinstance(cell, str):
        return _MISSING.fullmatch(trim(cell)) is not None
    return pd.isna(cell) is True or cell is np.ma.masked


def breakage(text: str) -> str | None:
    """What to tell the user about a cell that a spreadsheet failed to compute."""
    if text == UNCALCULATED:
        return "this formula has no saved result. Open the file in Excel, recalculate and save it."
    if text == BAD_DATE:
        return "this column holds dates, and one of them is impossible. Correct it."
    if text == COMPOUND:
        return "this holds several values, such as a list or a Surv. Give each a column of its own."
    if _EXCEL_ERROR.fullmatch(text):
        return f"{text!r} is a spreadsheet error. Correct it, or clear the cell if it is missing."
    return None


def label(cell: Any, decimal: str = ".") -> str | None:
    """The canonical text of a cell, which is the same for 1, 1.0 and " 1"; None if missing."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if is_missing(cell):
        return None
    if isinstance(cell, float | np.floating | Decimal):
        number = 0.0 if SAS_ZERO[0] < (number := float(str(cell))) < SAS_ZERO[1] else number
        return str(int(number)) if number.is_integer() and abs(number) < 1e16 else str(number)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    text = trim(str(cell))
    if text.lower() in ("true", "false"):
        return text.capitalize()
    if _SAS_ZERO_TEXT.fullmatch(text):
        return "0"
    whole, mark, fraction = text.partition(decimal)
    if mark and fraction.isdecimal() and whole.removeprefix("-").isdecimal():
        return f"{whole}.{fraction}".rstrip("0").removesuffix(".")
    return text
