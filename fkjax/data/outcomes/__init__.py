"""How each family's outcome is read from a table, checked, and written back."""

from fkjax.data.outcomes.base import AmountReader, EventReader, Reader
from fkjax.data.outcomes.counts import CountReader
from fkjax.data.outcomes.ordered import OrderedReader
from fkjax.data.outcomes.survival import TimeReader
from fkjax.families.family import Family
from fkjax.tables.options import EventColumns

READERS = {
    "gaussian": AmountReader,
    "binary": EventReader,
    "survival": TimeReader,
    "count": CountReader,
    "ordinal": OrderedReader,
}


def reader_of(family: Family, column: str, events: EventColumns | None = None) -> Reader:
    return READERS[family.name](family, column, events or EventColumns())
