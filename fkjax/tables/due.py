"""Whose outcome is due, by a column of the user's: a flag, a date or a number."""

import numpy as np

from fkjax.errors import InputError
from fkjax.io import dates
from fkjax.io.numerals import meaning
from fkjax.tables.column import Mask
from fkjax.tables.levels import NEGATIVE, POSITIVE
from fkjax.tables.options import ALL_DUE, OBSERVED_DUE
from fkjax.tables.table import Table
from fkjax.tables.times import moments


def due_of(table: Table, due: str | None, by: str | None, observed: Mask, among: Mask) -> Mask:
    """Only the rows `among` are read. A blank counts as due in one who has been `observed`."""
    if due is None or (due in (ALL_DUE, OBSERVED_DUE) and not table.has(due)):
        if by is not None:
            raise InputError("due_by= / --due-by needs the column of dates, as due= / --due.")
        return observed if due == OBSERVED_DUE else among
    own, found = table.take(among), among.copy()
    column = own[due]
    for row in np.flatnonzero(column.absent() & ~observed[among])[:1].tolist():
        problem = "this patient has no outcome, and nothing says whether it is due. Fill it in."
        raise column.refusal(row, problem)
    found[among] = column.absent() | (_flagged(own, due) if by is None else _reached(own, due, by))
    return found


def _flagged(table: Table, name: str) -> Mask:
    yes, no = (
        table[name].labelled(lambda text, words=words: meaning(text) in words)  # type: ignore[misc]
        for words in ({1, *POSITIVE}, {0, *NEGATIVE})
    )
    for row in np.flatnonzero(~(yes | no | table[name].absent()))[:1].tolist():
        raise table[name].refusal(
            row,
            f"{table.labels(name)[row]!r} is neither yes nor no. If the column has dates, give the "
            "last one for which the outcome is due (due_by= / --due-by).",
        )
    return yes


def _reached(table: Table, name: str, by: str) -> Mask:
    (values,), _ = moments(table, name)
    if not table[name].labelled(dates.is_date).any():
        if not isinstance(limit := meaning(by), float):
            raise InputError(f"{name!r} has numbers, so due_by= / --due-by takes one, not {by!r}.")
        return np.asarray(values <= limit)
    if len(days := dates.readings([by])) != 1:
        raise InputError(f"write due_by= / --due-by as in 2024-03-31, not {by!r}.")
    return np.asarray(np.floor(values) <= days[0][0])
