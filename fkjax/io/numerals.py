"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from fkjax.io import cells

OTHER_MARK = {".": ",", ",": "."}


def _grammar(decimal: str) -> re.Pattern[str]:
    group = rf"[{OTHER_MARK[decimal]} '’\u00a0\u202f\u2009]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>{group})\d{{3}}(?:(?P=group)\d{{3}})*)"
    return re.compile(
        rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_GRAMMARS = {mark: _grammar(mark) for mark in OTHER_MARK}
_TWO_WAYS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(\b|T).*|\d\d?[A-Za-z]{3}\d{2,4}|\d+:\d\d.*")


def parse(text: str, decimal: str) -> float | None:
    """The value of trimmed `text` under a decimal mark, or None if it is not a number."""
    text = text.replace("−", "-")
    if not (match := _GRAMMARS[decimal].fullmatch(text)):
        return None
    if group := match["group"]:
        text = text.replace(group, "")
    return float(text.replace(",", "."))


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    text = cells.trim(str(cell))
    return any(parse(text, mark) is not None for mark in OTHER_MARK)


def meaning(label: str) -> float | str:
    """What the spellings of one value share: "Yes" and "yes", or "1", "01" and "True"."""
    text = cells.fold(label)
    number = parse({"true": "1", "false": "0"}.get(text, text), ".")
    return text if number is None else number


def numbers_in(labels: Iterable[str]) -> tuple[float, ...] | None:
    """What these labels are worth, if they are all numbers."""
    meanings = list(map(meaning, labels))
    numbers = tuple(each for each in meanings if isinstance(each, float))
    return numbers if len(numbers) == len(meanings) else None


def reads_two_ways(text: str) -> bool:
    """Whether the mark in `text` could be decimal or could group thousands, as in 1,234."""
    return _TWO_WAYS.fullmatch(text) is not None


def evidence(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text needs in order to be a number, with the first such text."""
    found: dict[str, str] = {}
    for text in texts:
        for mark, other in OTHER_MARK.items():
            if mark in found or (mark not in text and other not in text):
                continue
            if parse(text, other) is None and parse(text, mark) is not None:
                found[mark] = text
    return found


def complaint(text: str, decimal: str) -> str:
    """Why `text` is not a usable number, and the remedy."""
    if broken := cells.breakage(text):
        return broken
    shown = repr(text if len(text) <= 60 else text[:57] + "...")
    if text.lstrip("+-−").lower() in ("inf", "infinity", "∞") or parse(text, decimal) is not None:
        return f"{shown} is infinite. Correct it, or leave the cell blank if it is missing."
    if is_number(text):
        return (
            f"{shown} is not a number with the decimal mark {decimal!r}. "
            "Correct it, or name the other mark (decimal= / --decimal)."
        )
    if text.startswith(tuple("<>≤≥")):
        return (
            f"{shown} is a bound, not a number. Replace it with the value that your analysis "
            "plan gives results beyond the limit. A blank would drop patients by their values."
        )
    if _DATE.fullmatch(text):
        return (
            f"{shown} is a date or time, not a number. "
            "Convert it to one or, for a time to an event, name its start (start= / --start)."
        )
    if cells.is_redcap_code(text):
        return f"{shown} is not a number. If it means missing, give --missing-code {shown}."
    return (
        f"{shown} is not a number. "
        "Write a plain number without a unit, or leave the cell blank if it is missing."
    )
