"""A trial's table as numbers, and the coding that reads further patients in the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import jax
import numpy as np

from fkjax.errors import warn
from fkjax.families.family import Family
from fkjax.families.gaussian import GAUSSIAN
from fkjax.io.biomarkers import Codebook, read_biomarkers
from fkjax.io.coding import Levels, code_binary
from fkjax.io.patients import read_patients
from fkjax.io.selection import Selection
from fkjax.io.table import Table
from fkjax.model.spec import Model, indicator_of, settled
from fkjax.model.target import Patients
from fkjax.notes import Note
from fkjax.posterior.flow import Flow


@dataclass(frozen=True)
class Coding:
    outcome: str
    treatment: str
    arms: Levels = field(default_factory=lambda: Levels("0", "1"))
    levels: Mapping[str, Levels] = field(default_factory=dict)  # of the binary biomarkers
    columns: Mapping[str, str] = field(default_factory=dict)  # where not the biomarker's name
    lower_is_better: bool = False
    family: Family = GAUSSIAN
    strata: tuple[str, ...] = ()
    event: str = ""  # what counts as one, as in "died = 1"
    factors: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # their levels
    imputed: Mapping[str, tuple[int, float]] = field(default_factory=dict)  # column, and value
    missing_codes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    blank_as: Mapping[str, str] = field(default_factory=dict)

    @property
    def sign(self) -> float:
        """What turns a treatment effect into a benefit."""
        return -1.0 if self.lower_is_better else 1.0

    def describe(self) -> str:
        direction = "Lower" if self.lower_is_better else "Higher"
        better = f"{direction} {self.outcome} is better"
        if self.event:
            better = f"The event is {self.event}. {self.family.wording.better.format(direction)}"
        return (
            f"Treated is {self.treatment} = {self.arms.one}; control is {self.treatment} = "
            f"{self.arms.zero}. {better}."
        )

    def settle(self, model: Model) -> Model:
        return settled(model, self.factors, self.imputed)

    def labels(self, name: str) -> tuple[str, ...]:
        """Those of a binary biomarker or a factor, in the order of their numbers."""
        return astuple(self.levels[name]) if name in self.levels else self.factors.get(name, ())

    def read_arms(self, table: Table) -> np.ndarray:
        return code_binary(table, self.treatment, levels=self.arms)[0]

    def read(self, table: Table, biomarkers: Sequence[str], needed: Sequence[str]) -> np.ndarray:
        """New patients' biomarkers. Those that are not needed are left at zero."""
        columns = {
            name: column
            for name, column in self.columns.items()
            if table.has(column) or not table.has(name)
        }
        x = np.zeros((len(table), len(biomarkers)))
        needed = [name for name in needed if name not in map(indicator_of, self.imputed)]
        book = Codebook(self.levels, self.factors, columns)
        table = read_patients(table, Selection(), inherited=self.codes)
        x[:, list(map(biomarkers.index, needed))] = read_biomarkers(table, needed, book)[0]
        for name in set(self.imputed) & set(needed):
            absent = table[book.column(name)].absent()
            x[absent, biomarkers.index(name)] = self.imputed[name][1]
            if name not in self.factors:
                x[:, biomarkers.index(indicator_of(name))] = absent
        return x

    @property
    def codes(self) -> Selection:
        """The trial's own missing values and meanings of a blank, for further patients."""
        return Selection(missing_codes=self.missing_codes, blank_as=self.blank_as)

    def as_recorded(self, x: np.ndarray) -> np.ndarray:
        """The stated biomarkers, with NaN for what was imputed."""
        flagged = [j for name, (j, _) in self.imputed.items() if name not in self.factors]
        stated, indicators = np.split(x.copy(), [x.shape[1] - len(flagged)], axis=1)
        stated[:, flagged] = np.where(indicators == 1, np.nan, stated[:, flagged])
        return stated


@dataclass(frozen=True)
class Data:
    """The patients who are analysed."""

    coding: Coding
    x: np.ndarray
    arm: np.ndarray
    outcome: np.ndarray
    rows: np.ndarray  # each patient's label in a pandas frame, else their position from 0
    waiting: np.ndarray  # the biomarkers of patients who are enrolled but have no outcome
    notes: tuple[Note, ...] = ()
    checksum: str = ""
    # Digests of labels, which stay the same from look to look.
    strata: np.ndarray | None = None
    ids: np.ndarray | None = None
    event: np.ndarray | None = None  # if the outcome is a time, whether it ends in the event
    pruned: bool = False  # whether the arms had a part in choosing the model
    flow: Flow | None = None  # unknown for traced arrays, and in saved analyses of format 1

    @property
    def stratum(self) -> np.ndarray:
        """Each patient's, numbered from 0."""
        strata = np.zeros(len(self.x)) if self.strata is None else self.strata
        return np.unique(strata, return_inverse=True)[1]

    @property
    def enrolled(self) -> np.ndarray:
        return np.concatenate([self.x, self.waiting])

    @property
    def patients(self) -> Patients:
        columns: Any = self.x, self.arm, self.outcome, np.ones(len(self.x), bool), self.event
        return Patients(*columns)._replace(stratum=None if self.strata is None else self.stratum)

    def cautioned(self, cautions: Sequence[Note]) -> "Data":
        """Warn of each caution, and keep it among the notes."""
        for caution in cautions:
            warn(caution.text)
        return replace(self, notes=(*self.notes, *cautions))


def padded_size(patients: int) -> int:
    """So that trials of a similar size compile once."""
    return max(512, 1 << (patients - 1).bit_length())


def pad_rows(values: np.ndarray, size: int) -> Any:
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


def padded(patients: Patients, order: Any = slice(None)) -> Patients:
    size = padded_size(len(patients.x))
    return jax.tree.map(lambda values: pad_rows(values[order], size), patients)
