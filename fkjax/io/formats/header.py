"""Finding the row that names the columns, under any title rows."""

from collections.abc import Sequence
from statistics import median_high
from typing import Any, NamedTuple

from fkjax.errors import InputError
from fkjax.io import cells, numerals

HEAD = 100  # filled rows that are searched for the header


class Row(NamedTuple):
    """A row that is not blank, with its number in the file."""

    number: int
    cells: Sequence[Any]
    lines: int = 1

    @property
    def end(self) -> int:
        """The number that the row directly below would have."""
        return self.number + self.lines

    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if not cells.is_blank(cell)]

    def extent(self) -> int:
        """The number of cells up to the last filled one."""
        count = len(self.cells)
        while count and cells.is_blank(self.cells[count - 1]):
            count -= 1
        return count

    def has_numbers(self) -> bool:
        return any(map(numerals.is_number, self.cells))

    def matches(self, columns: Sequence[str]) -> int:
        """How many of `columns` this row names."""
        return len(set(map(cells.fold, columns)) & set(map(cells.fold, self.filled())))


def find_header(head: Sequence[Row], columns: Sequence[str]) -> int:
    """The index of the row that names most of `columns`, or else that starts the table's shape."""
    guess = _by_shape(head)
    found = [row.matches(columns) for row in head]
    best = max(range(len(head)), key=lambda i: (found[i], i == guess, len(head[i].filled())))
    # One match among numbers is a patient's value that happens to be spelled like a column.
    return guess if found[best] == 1 and head[best].has_numbers() else best


def likeliest(name: str, kind: str, matches: dict[str, int]) -> str:
    """The only one of a file's sheets or frames whose header `matches` the most columns."""
    best = [title for title, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise InputError(
            f"{name} has several {kind} that could hold the data: {', '.join(map(repr, best))}. "
            "Name one (sheet= / --sheet)."
        )
    return best[0]


def _by_shape(head: Sequence[Row]) -> int:
    counts = [len(row.filled()) for row in head]
    wide = [i for i, count in enumerate(counts) if count > 1]
    if not wide:
        return 0
    count = median_high(counts[i] for i in wide)
    extent = median_high(head[i].extent() for i in wide)
    first = next(i for i in wide if 2 * counts[i] > count and head[i].extent() >= extent)
    # A header can be narrower than the data, as when the last column has no name.
    under_header = first > 0 and head[first].has_numbers() and not head[first - 1].has_numbers()
    return first - 1 if under_header and 2 * counts[first - 1] >= counts[first] else first
