"""From a table to the patients who are analysed."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError, warn
from fkjax.families.family import EventColumns, Family
from fkjax.families.gaussian import GAUSSIAN
from fkjax.io.biomarkers import read_biomarkers
from fkjax.io.coding import Level, Levels, code_arms
from fkjax.io.table import Table
from fkjax.model.spec import Model
from fkjax.notes import Kind, notes_of
from fkjax.posterior.checks import check_data
from fkjax.posterior.data import Coding, Data


@dataclass(frozen=True)
class Request:
    """How the user asks for a table to be read. Reading it settles a `Coding`."""

    outcome: str
    treatment: str
    treated: Level | None = None
    control: Level | None = None
    lower_is_better: bool | None = None  # None for the family's own direction
    levels: Mapping[str, Levels] = field(default_factory=dict)  # that are settled already
    columns: Mapping[str, str] = field(default_factory=dict)
    family: Family = GAUSSIAN
    strata: tuple[str, ...] = ()  # the columns by which randomisation was stratified
    id: str | None = None  # the column that names the patient
    events: EventColumns = field(default_factory=EventColumns)

    def names(self, model: Model) -> list[str]:
        """The columns to read."""
        biomarkers = (self.columns.get(name, name) for name in model.biomarkers)
        return [self.outcome, self.treatment, *biomarkers, *filter(None, self.events[:2])]

    @property
    def prefers_lower(self) -> bool:
        stated = self.lower_is_better
        return self.family.lower_is_better if stated is None else bool(stated)


def read_data(table: Table, model: Model, request: Request) -> tuple[Data, np.ndarray]:
    """The complete rows of the two arms, and their positions in the table."""
    treatment, columns = request.treatment, dict(request.columns)
    names = [table.column(name) for name in request.names(model)]
    for name, uses in Counter(names).items():
        if uses > 1:
            raise InputError(
                f"the column {name!r} is used twice. The outcome, the treatment and each "
                "biomarker need columns of their own."
            )
    y, event, meaning = request.family.read(table, request.outcome, request.events)
    arm, arms, other = code_arms(table, treatment, treated=request.treated, control=request.control)
    x, levels = read_biomarkers(
        table, model.biomarkers, model.binary_biomarkers, request.levels, columns
    )

    missing = np.isnan(np.column_stack([y, arm, x])) & ~other[:, None]
    enrolled = ~other & ~missing[:, 1:].any(axis=1)
    used = enrolled & ~missing[:, 0]
    notes = []
    if other.any():
        others = ", ".join(map(repr, dict.fromkeys(table.labels(treatment)[other])))
        notes.append(f"{_rows(other.sum())} in other arms ({others:.200}) left out.")
    if missing.any():
        labels = [" or ".join([names[0], *names[missing.shape[1] :]]), *names[1:]]
        counts = zip(labels, missing.sum(axis=0), strict=False)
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
        raise InputError(f"{table.name} has no complete row. {[*table.notes, *notes][-1]}")

    strata = tuple(dict.fromkeys(map(table.column, request.strata)))
    if own := set(strata) & {*names[:2], *names[missing.shape[1] :]}:
        raise InputError(f"{own.pop()!r} cannot be a stratum: strata are known before the arm is.")
    coding = Coding(
        names[0],
        names[1],
        arms,
        levels,
        columns,
        request.prefers_lower,
        request.family,
        strata,
        meaning,
    )
    patients = x[used], arm[used], y[used], _labels(table.frame)[used], x[enrolled & ~used]
    noted = notes_of(Kind.READING, table.notes) + notes_of(Kind.ROWS, notes)
    data = Data(
        coding,
        *patients,
        noted,
        table.checksum(),
        _digests(table, strata, used, "stratum"),
        _ids(table, request.id, used),
        None if event is None else event[used] == 1,
    )
    return data, np.flatnonzero(used)


def checked_data(table: Table, model: Model, request: Request) -> Data:
    """Read the data, refuse what cannot be fitted, and warn of the rest."""
    data, positions = read_data(table, model, request)
    cautions = check_data(data, model, lambda patient: table.row_label(positions[patient]))
    for note in data.notes:
        warn(note.text)
    return data.cautioned(cautions)


def _digests(table: Table, columns: Sequence[str], used: np.ndarray, role: str) -> Any:
    """A number for each row's labels, of 48 bits so that a float holds it. None without columns."""
    labels = [table.labels(column) for column in columns]
    for column, values in zip(columns, labels, strict=True):
        if (missing := used & pd.isna(values)).any():
            raise table.refusal(
                column, int(missing.argmax()), f"the {role} is missing. Fill it in."
            )
    texts = (repr(row).encode() for row in zip(*(values[used] for values in labels), strict=True))
    digests = [int.from_bytes(hashlib.blake2b(text, digest_size=6).digest()) for text in texts]
    return np.array(digests) if labels else None


def _ids(table: Table, column: str | None, used: np.ndarray) -> np.ndarray | None:
    if column is None:
        return None
    ids = _digests(table, [column], used, "identifier")
    if (again := pd.Series(ids).duplicated().to_numpy()).any():
        row = int(np.flatnonzero(used)[again.argmax()])
        problem = f"the patient {table.labels(column)[row]!r} has a second row. Give each one row."
        raise table.refusal(column, row, problem)
    return ids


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
