"""The stated limits on what is read, and the quick refusals past them."""

import zipfile

from fkjax.errors import InputError

MAX_FILE_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 1_000_000_000  # the contents of an .xlsx file, which is a zip archive
MAX_PACKING_RATIO = 200  # real workbooks unpack to 5 to 30 times their size
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000

_REMEDY = "Export only the rows and columns that the analysis needs."


def check_bytes(name: str, size: int, limit: int) -> None:
    """Refuse a file of more than `limit` bytes."""
    if size > limit:
        raise InputError(
            f"{name} is larger than the limit of {limit / 1e6:g} MB. "
            "Check that it is the right file, and keep only what the analysis needs."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{name} has more than the limit of {limit:,} {unit}. {_REMEDY}")


def check_archive(name: str, archive: zipfile.ZipFile) -> None:
    """Refuse a zip bomb from its directory alone: zipfile never unpacks past the stated sizes."""
    unpacked = sum(member.file_size for member in archive.infolist())
    packed = sum(member.compress_size for member in archive.infolist())
    limit = min(MAX_UNPACKED_BYTES, MAX_PACKING_RATIO * max(packed, 100_000))
    if unpacked > limit:
        raise InputError(
            f"{name} unpacks to {unpacked / 1e6:,.0f} MB, past the limit of {limit / 1e6:,.0f} MB "
            "for a workbook of its size. Save the sheet as CSV."
        )
