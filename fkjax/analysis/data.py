"""A trial's table as numbers, and the coding that reads further patients in the same way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError, warn
from fkjax.io.biomarkers import read_biomarkers
from fkjax.io.coding import Level, Levels, code_arms
from fkjax.io.table import Table
from fkjax.model.spec import Model


@dataclass(frozen=True)
class Coding:
    outcome: str
    treatment: str
    arms: Levels = field(default_factory=lambda: Levels("0", "1"))
    levels: Mapping[str, Levels] = field(default_factory=dict)  # of the binary biomarkers
    columns: Mapping[str, str] = field(default_factory=dict)  # where not the biomarker's name
    lower_is_better: bool = False

    @property
    def sign(self) -> float:
        """What turns a treatment effect into a benefit."""
        return -1.0 if self.lower_is_better else 1.0

    def describe(self) -> str:
        return (
            f"Treated is {self.treatment} = {self.arms.one}; control is {self.treatment} = "
            f"{self.arms.zero}. {'Lower' if self.lower_is_better else 'Higher'} {self.outcome} "
            "is better."
        )

    def read(self, table: Table, biomarkers: Sequence[str], needed: Sequence[str]) -> np.ndarray:
        """New patients' biomarkers. Those that are not needed are left at zero."""
        columns = {
            name: column
            for name, column in self.columns.items()
            if table.has(column) or not table.has(name)
        }
        x = np.zeros((len(table), len(biomarkers)))
        found, _ = read_biomarkers(table, needed, self.levels, self.levels, columns)
        x[:, [biomarkers.index(name) for name in needed]] = found
        return x


@dataclass(frozen=True)
class Data:
    """The patients who are analysed."""

    coding: Coding
    x: np.ndarray
    arm: np.ndarray
    outcome: np.ndarray
    rows: np.ndarray  # each patient's label in a pandas frame, else their position from 0
    waiting: np.ndarray  # the biomarkers of patients who are enrolled but have no outcome
    notes: tuple[str, ...] = ()
    checksum: str = ""

    @property
    def enrolled(self) -> np.ndarray:
        return np.concatenate([self.x, self.waiting])

    def cautioned(self, cautions: Sequence[str]) -> "Data":
        """Warn of each caution, and keep it among the notes."""
        for caution in cautions:
            warn(caution)
        return replace(self, notes=(*self.notes, *cautions))


def read_data(
    table: Table,
    model: Model,
    outcome: str,
    treatment: str,
    treated: Level | None = None,
    control: Level | None = None,
    lower_is_better: bool = False,
    levels: Mapping[str, Levels] | None = None,
    columns: Mapping[str, str] | None = None,
) -> tuple[Data, np.ndarray]:
    """The complete rows of the two arms, and their positions in the table."""
    names = [outcome, treatment, *((columns or {}).get(name, name) for name in model.biomarkers)]
    names = [table.column(name) for name in names]
    for name, uses in Counter(names).items():
        if uses > 1:
            raise InputError(
                f"the column {name!r} is used twice. The outcome, the treatment and each "
                "biomarker need columns of their own."
            )
    y = table.numbers(outcome)
    arm, arms, other = code_arms(table, treatment, treated=treated, control=control)
    x, levels = read_biomarkers(
        table, model.biomarkers, model.binary_biomarkers, levels or {}, columns
    )

    missing = np.isnan(np.column_stack([y, arm, x])) & ~other[:, None]
    enrolled = ~other & ~missing[:, 1:].any(axis=1)
    used = enrolled & ~missing[:, 0]
    notes = list(table.notes)
    if other.any():
        others = ", ".join(map(repr, dict.fromkeys(table.labels(treatment)[other])))
        notes.append(f"{_rows(other.sum())} in other arms ({others:.200}) left out.")
    if missing.any():
        counts = zip(names, missing.sum(axis=0), strict=True)
        listing = ", ".join(f"{name}: {count:,}" for name, count in counts if count)
        notes.append(
            f"{_rows(missing.any(axis=1).sum())} with missing values left out ({listing})."
        )
    if repeats := _repeated_rows(table.frame, names):
        notes.append(
            f"{_rows(len(repeats))} repeated in every column, first at "
            f"{table.row_label(repeats[0])}, counted as further patients. Check for duplicates."
        )
    if not used.any():
        raise InputError(f"{table.name} has no complete row. {notes[-1]}")

    coding = Coding(names[0], names[1], arms, levels, dict(columns or {}), lower_is_better)
    waiting = x[enrolled & ~used]
    data = Data(
        coding,
        x[used],
        arm[used],
        y[used],
        _labels(table.frame)[used],
        waiting,
        tuple(notes),
        table.checksum(),
    )
    return data, np.flatnonzero(used)


def _repeated_rows(frame: pd.DataFrame, analysed: list[str]) -> list[int]:
    """Unless chance could explain them, because no column otherwise tells all patients apart."""
    read = [str(name) in analysed for name in frame.columns]
    suspects = frame.loc[:, read].duplicated(keep=False).to_numpy()
    repeated = np.zeros(len(frame), bool)
    if suspects.any():
        repeated[suspects] = frame[suspects].astype(str).duplicated()
    columns = (values.dropna().astype(str) for _, values in frame[~repeated].items())
    if repeated.any() and any(c.is_unique and len(c) > (~repeated).sum() / 2 for c in columns):
        return np.flatnonzero(repeated).tolist()
    return []


def _labels(frame: pd.DataFrame) -> np.ndarray:
    index: Any = frame.index
    if not index.is_unique:
        return np.arange(len(index))
    if pd.api.types.is_integer_dtype(index):
        return index.to_numpy(np.int64)
    return np.array([str(label) for label in index], object)


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * int(count != 1)}"
