"""CSV, TSV and other separated text."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from fkjax.errors import InputError
from fkjax.io import cells, limits, text
from fkjax.io.formats.grid import tabulate
from fkjax.io.formats.header import HEAD, Row, find_header
from fkjax.io.formats.source import Source

_SEPARATORS = "\t;|, "  # a tie goes to the one that is rarest inside values
_GUARD = re.compile(r"^'(?=\s*[-=+@])")


def read_delimited(data: bytes, name: str, encoding: str | None, columns: Sequence[str]) -> Source:
    """Every cell as text. The separator is the one that lines the rows up under a header."""
    content, notes = text.decode(data, name, encoding)
    if re.match(r'\s*(<[?!]|<html|<table|\[?\s*\{\s*")', content[:1000], re.IGNORECASE):
        raise InputError(f"{name} is HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    limits.check_shape(name, content.count("\n") - 1, 1)
    lines = [*content.split("\n"), ""]  # the spare line shows up a quote left open on the last
    del content
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""  # Excel's own convention
    else:
        separator = max(_SEPARATORS, key=lambda each: _fitness(lines, each, columns))
    source = tabulate(name, _rows(name, lines, separator), columns, separator)
    source.notes[:0] = notes
    return source


def _parse(lines: Sequence[str], separator: str, strict: bool = False) -> Any:
    ended = ((line.strip() if separator == " " else line) + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _fitness(lines: list[str], separator: str, columns: Sequence[str]) -> tuple[int, bool, float]:
    """For one separator: the columns found, whether it splits the header, the rows that fit."""
    head: list[Row] = []
    with suppress(csv.Error):
        rows = (Row(0, x) for x in _parse(lines, separator) if not all(map(cells.is_blank, x)))
        head.extend(Row(0, row.cells[: limits.MAX_COLUMNS + 1]) for row in islice(rows, HEAD))
    if not head:
        return 0, False, 0.0
    at = find_header(head, columns)
    header = head[at]
    widths = range(header.extent(), len(header.cells) + 2)
    fitting = sum(row.extent() < widths[-1] and len(row.cells) in widths for row in head[at:])
    share = fitting / len(head)
    splits = len(header.cells) > 1
    if separator == " " and (share <= 0.5 or re.search(r"[\t;|,]", "".join(header.cells))):
        splits = False
    return header.matches(columns), splits, share


def _rows(name: str, lines: list[str], separator: str) -> Iterator[Row]:
    """The records that are not blank, numbered by the line on which they start."""
    reader, start = _parse(lines, separator), 0
    try:
        for record in reader:
            if reader.line_num > start + 1:
                _check_quotes(lines[start : reader.line_num], separator, len(record))
            if len(record) > limits.MAX_COLUMNS:
                limits.check_shape(name, 1, len(record))
            if not all(map(cells.is_blank, record)):
                yield Row(start + 1, _unguarded(record), reader.line_num - start)
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f'{name}, line {start + 1}: a quote (") is not closed or a cell runs on, which would '
            "swallow the lines below. Close or remove the quote, or shorten the cell to one line."
        ) from None


def _unguarded(record: list[str]) -> list[str]:
    """Without the ' that keeps a spreadsheet from running a label such as -ve, as we write it."""
    if "'" not in "".join(record):
        return record
    return [_GUARD.sub("", cell) for cell in record]


def _check_quotes(lines: list[str], separator: str, width: int) -> None:
    """Tell a cell of several lines from stray quotes that enclose other patients' lines."""
    list(_parse(lines, separator, strict=True))
    if all(line.count(separator) >= width - 1 for line in lines if line.strip()):
        raise csv.Error
