"""Excel workbooks, and the choice of a sheet."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any

from fkjax.errors import InputError, unknown
from fkjax.io import cells, limits
from fkjax.io.formats.grid import tabulate
from fkjax.io.formats.header import HEAD, Row, likeliest
from fkjax.io.formats.source import Source, reading, require

Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]  # each call starts at the first row
_STRICT = b"http://purl.oclc.org/ooxml/"


def read_excel(data: bytes, name: str, sheet: str | int | None, columns: Sequence[str]) -> Source:
    """One sheet of an .xlsx or .xls workbook."""
    with reading(name, "an Excel workbook"):
        sheets, hidden = _xlsx(data, name) if data.startswith(b"PK") else _xls(data, name)
        shown = {title: rows for title, rows in sheets.items() if title not in hidden}
        if sheet is None:
            title = _detect(name, shown, columns, hidden)
        else:
            title = _look_up(sheet, list(shown), hidden)
        several = len(sheets) > 1
        label = f"{name} (sheet {title!r})" if several else name
        source = tabulate(label, _rows(label, sheets[title]()), columns)
    if len(shown) > 1 and title != sheet:
        source.notes.insert(0, f"{name}: read sheet {title!r} (choose with sheet= / --sheet).")
    return source


def _look_up(sheet: str | int, titles: list[str], hidden: list[str]) -> str:
    """A sheet by its name, or else by its position from 1 among those that can be seen."""
    if sheet in titles + hidden:
        return str(sheet)
    by_position = {str(position): title for position, title in enumerate(titles, 1)}
    if title := (by_position | {cells.fold(x): x for x in hidden + titles}).get(cells.fold(sheet)):
        return title
    raise unknown("sheet", str(sheet), titles)


def _detect(name: str, sheets: Sheets, columns: Sequence[str], hidden: list[str]) -> str:
    """The only sheet that is filled, or that has more of `columns` than any other."""
    heads = {title: list(islice(_rows(name, rows()), HEAD)) for title, rows in sheets.items()}
    found = {
        title: max(row.matches(columns) for row in head) for title, head in heads.items() if head
    }
    if not found:
        unseen = f" Its hidden sheets {hidden} are read only by name (--sheet)." * bool(hidden)
        raise InputError(f"{name} is empty.{unseen}")
    return likeliest(name, "sheets", found)


def _rows(name: str, grid: Iterable[Sequence[Any]]) -> Iterator[Row]:
    for number, values in enumerate(grid, 1):
        limits.check_shape(name, number - 1, 1)
        row = Row(number, values)
        if extent := row.extent():
            yield Row(number, values[:extent])


def _xlsx(data: bytes, name: str) -> tuple[Sheets, list[str]]:
    """The sheets, and the titles of those that are hidden."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_archive(name, archive)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{name} is an archive or a document, not an .xlsx workbook. "
                "Unpack it, or save it as .xlsx or CSV."
            )
        # Some libraries save 0 as each formula's result, and ask Excel to calculate on opening.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        if _STRICT in archive.read("xl/workbook.xml"):
            data = _transitional(archive)

    @cache
    def book(results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    def grid(title: str, results: bool) -> Iterator[Any]:
        sheet = book(results)[title]
        sheet.reset_dimensions()  # the stated size can be too small, and would cut rows off
        return sheet.iter_rows(values_only=not results)

    def result(cell: Any) -> Any:
        absent = cell.value is None and cell.data_type != "str"
        return cells.UNCALCULATED if absent or (stale and cell.value == 0) else cell.value

    def rows(title: str) -> Iterator[Sequence[Any]]:
        """Results are read in a second pass, which starts only if there is a formula."""
        results = None
        for number, row in enumerate(grid(title, False)):
            if any(map(_is_formula, row)):
                results = results or enumerate(grid(title, True))
                saved = next(found for at, found in results if at == number)
                row = [result(saved[j]) if _is_formula(x) else x for j, x in enumerate(row)]
            yield row

    sheets = book(False).worksheets
    hidden = [sheet.title for sheet in sheets if sheet.sheet_state != "visible"]
    return {sheet.title: partial(rows, sheet.title) for sheet in sheets}, hidden


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook with the usual namespaces, which are all that openpyxl knows."""
    usual, buffer = rb"http://schemas.openxmlformats.org/\1/2006/\2", io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for member in archive.namelist():
            content = re.sub(_STRICT + rb"(\w+)/(\w+)", usual, archive.read(member))
            copy.writestr(member, content.replace(b' conformance="strict"', b""))
    return buffer.getvalue()


def _is_formula(value: object) -> bool:
    """Array and data-table formulas are objects with a range; the others are text."""
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _xls(data: bytes, name: str) -> tuple[Sheets, list[str]]:
    xlrd = require("xlrd", name)
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    convert = {
        xlrd.XL_CELL_EMPTY: lambda _: None,
        xlrd.XL_CELL_NUMBER: lambda x: int(x) if x.is_integer() else x,
        xlrd.XL_CELL_DATE: lambda x: xlrd.xldate_as_datetime(x, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def rows(sheet: Any) -> Iterator[Sequence[Any]]:
        for row in sheet.get_rows():
            yield [convert.get(cell.ctype, str)(cell.value) for cell in row]

    hidden = [sheet.name for sheet in book.sheets() if sheet.visibility]
    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}, hidden
