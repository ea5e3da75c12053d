"""Noticing values, arms and choices of rows that come from after randomisation."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from fkjax.io.numerals import meaning
from fkjax.notes import Doubt
from fkjax.tables import roles
from fkjax.tables.options import Selection
from fkjax.tables.table import Table

_OBSERVED = {0, "n", "no", "observed", "average", "mean", "sum", "minimum", "maximum"}


def choice_cautions(table: Table, selection: Selection, measured: Sequence[str]) -> Iterator[str]:
    """`measured` names the columns of the outcome."""
    later = {*map(table.column, measured), *roles.after_randomisation(table)}
    for name in later.intersection(map(table.column, selection.where)):
        yield Doubt(
            f"The rows were chosen by {name!r}, which is known only after randomisation. The arms "
            "are then no longer alike, so the effects can be biased, and no test keeps its level. "
            "Choose by baseline values and planned visits alone."
        )


def derived_cautions(table: Table, arm: np.ndarray) -> Iterator[str]:
    for name in roles.derivations(table):
        column = table[name]
        if (derived := column.labelled(lambda text: meaning(text) not in _OBSERVED)).any():
            kinds = ", ".join(filter(None, column.take(np.flatnonzero(derived)).texts))
            plain = next(filter(None, column.take(np.flatnonzero(~derived)).texts), "")
            yield Doubt(
                f"By {name!r} ({kinds:.60}), {derived.sum():,} rows were not observed, but count "
                f"as if they were: {np.sum(arm[derived] == 1):,} treated and "
                f"{np.sum(arm[derived] == 0):,} control. To keep only the observed, give --where "
                f"{name}={plain} (where=). Either way, outcomes that are missing by arm can bias "
                "the effects."
            )


def arm_cautions(table: Table, treatment: str, arm: np.ndarray) -> Iterator[str]:
    if treatment not in roles.arms_received(table):
        return
    text = f"By its name, {treatment!r} is the treatment received"
    why = "The test's level rests on the randomised arm, so give that as the treatment."
    if not (planned := roles.arms_planned(table, treatment)):
        yield Doubt(f"{text}. {why}")
    for name in planned[:1]:
        pairs = pd.crosstab(table[name].distinct[0], arm)
        if differ := len(arm) - pairs.max().sum():
            yield Doubt(f"{text}, and {differ:,} patients have another in {name!r}. {why}")
