"""Frequency tables, in which a row stands for many patients."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.io import limits
from fkjax.notes import Doubt
from fkjax.tables import roles
from fkjax.tables.table import Table

_SAMPLING = re.compile(r"(?i)ip[tc]?w|p(rob)?_?w(eigh|g)?t|(samp|svy|survey).*w(eigh|g)?t.*")
_BEYOND_CHANCE = 9  # pairs of equal rows that patients would be expected to have


def expanded(table: Table, name: str) -> Table:
    """With each row as often as its count."""
    counts, name = table[name].numbers(), table.column(name)
    for row in np.flatnonzero(~(counts >= 0))[:1].tolist():
        raise table[name].refusal(row, "a count of patients must be 0 or more. Correct it.")
    fractions = np.flatnonzero(counts % 1)
    if len(fractions) or _SAMPLING.fullmatch(name):
        raise table[name].refusal(
            int(fractions[0]) if len(fractions) else 0,
            "this looks like a sampling weight, and no count of patients. Taken for one, it would "
            "make the intervals too narrow and the tests invalid, since those patients were never "
            "randomised. Drop count= / --count.",
        )
    if not 0 < (total := counts.sum()) <= limits.MAX_ROWS:
        raise InputError(
            f"{table.name}: {name!r} adds up to {total:,.0f} patients, and should be from 1 to "
            f"{limits.MAX_ROWS:,}. Check that it is the count."
        )
    step = f"The {len(table):,} rows of {table.name} stand for {total:,.0f} patients, by {name}."
    rows = np.repeat(np.arange(len(table)), counts.astype(int))
    return replace(table.take(rows), steps=(*table.steps, step))


def check_counts(table: Table, analysed: Sequence[str]) -> Iterator[str]:
    """Refuse what is plainly a frequency table, and caution where it may be one.

    Its rows all differ, though they have so few values that patients' would not.
    """
    used = set(map(table.column, analysed))
    for name in (name for name in roles.counts(table) if name not in used):
        counts = pd.to_numeric(table[name].series, errors="coerce").to_numpy(float, na_value=np.nan)
        if not (np.all((counts >= 0) & (counts % 1 == 0)) and counts.max() > 1):
            continue
        remedy = (
            f"If a row stands for that many patients, give --count {name} (count=). If every row "
            "is one patient, say so (rows_are_patients=True / --rows-are-patients)."
        )
        codes = {
            j: table.fetch(j).distinct[0] for j, each in enumerate(table.names) if each != name
        }
        own = [codes[j] for j in codes if table.names[j] in used]
        rest = [
            x for j, x in codes.items() if table.names[j] not in used and np.ptp(x) < len(x) - 1
        ]
        numbered = bool(rest) and _all_differ(rest)  # as by a site, and a number within it
        others = own + rest
        if _is_crossed(own) or (_is_crossed(others) and not numbered):
            raise InputError(
                f"{table.name} looks like a frequency table: no two of its {len(table):,} rows are "
                f"alike, and {name!r} adds up to {counts.sum():,.0f}. {remedy}"
            )
        sparse = counts.min() == 1 and np.mean(counts == 1) > 0.5 and _all_differ(others)
        if sparse and not (numbered or roles.identifiers(table)):
            yield Doubt(f"The column {name!r} is mostly 1, as in a frequency table. {remedy}")


def _all_differ(columns: list[np.ndarray]) -> bool:
    return not pd.DataFrame(dict(enumerate(columns))).duplicated().any()


def _is_crossed(columns: list[np.ndarray]) -> bool:
    rows, shares = len(columns[0]), [np.unique(each, return_counts=True)[1] for each in columns]
    pairs = max(rows * (rows - 1) / 2, 1)
    expected = pairs * np.prod([each @ (each - 1) / pairs / 2 for each in shares])
    complete = sum(len(each) > 1 for each in shares) > 1 and rows == np.prod(
        [float(len(x)) for x in shares]
    )
    return bool(complete or expected > _BEYOND_CHANCE) and _all_differ(columns)
