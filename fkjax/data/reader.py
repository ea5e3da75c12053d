"""From a table to the patients who are analysed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, InstanceOf

from fkjax.data.checks import check_data, check_rows
from fkjax.data.comparability import attrition_cautions, comparison_cautions
from fkjax.data.flow import arms_of, by_arm, flow_of
from fkjax.data.imputation import imputable, impute
from fkjax.data.outcomes import reader_of
from fkjax.data.outcomes.base import Reader
from fkjax.data.record import Coding, Data
from fkjax.errors import InputError, counted, warn
from fkjax.families.family import GAUSSIAN, Family
from fkjax.io.numerals import is_number
from fkjax.model.spec import Model
from fkjax.notes import Kind, notes_of
from fkjax.settings import Flag, Label
from fkjax.tables import provenance
from fkjax.tables.absentees import Measured
from fkjax.tables.biomarkers import Codebook, read_biomarkers, unreadable
from fkjax.tables.joins import digests, new_salt, salted
from fkjax.tables.levels import Levels, code_arms, numbers_of, pooled_arms, with_pooled
from fkjax.tables.options import EventColumns, Reading
from fkjax.tables.patients import read_patients
from fkjax.tables.table import Table
from fkjax.tables.visits import mixed_visits, spanning_rows
from fkjax.wording.direction import Direction


class Request(Reading):
    """The user's options, and what a study or an earlier look has settled."""

    outcome: Label
    treatment: Label
    family: InstanceOf[Family] = GAUSSIAN
    lower_is_better: Flag | None = None  # None for the family's own direction
    columns: dict[str, str] = Field(default_factory=dict)  # where not the biomarker's name
    levels: dict[str, Any] = Field(default_factory=dict)  # of the binary biomarkers
    factors: dict[str, Any] = Field(default_factory=dict)  # their levels
    from_study: bool = False
    salt: str = Field(default_factory=new_salt)

    @property
    def reader(self) -> Reader:
        events = EventColumns(self.event, self.censored, self.event_level, self.start)
        return reader_of(self.family, self.outcome, events)

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns of the outcome that come after randomisation."""
        return self.outcome, *(name for name in self.reader.others if name != self.start)

    def names(self, model: Model) -> list[str]:
        """The columns to read."""
        biomarkers = (self.columns.get(name, name) for name in model.biomarkers)
        return [self.outcome, self.treatment, *biomarkers, *self.reader.others]

    def table_of(self, source: Any, names: Sequence[str]) -> Table:
        joining, measured = self.reader.joining(), Measured(self.treatment, self.measured)
        table = read_patients(source, self, names, joining=joining, measured=measured)
        if len(table) > (most := self.family.likelihood.most_patients):
            raise InputError(
                f"{table.name} has {len(table):,} patients, and the limit for a {self.family.name} "
                f"outcome is {most:,}. Check that each row, or each count, is of patients."
            )
        return table

    @property
    def direction(self) -> Direction:
        return Direction.of(self.family, self.lower_is_better)


class Read(NamedTuple):
    data: Data
    analysed: Table
    enrolled: Table  # with those who wait for their outcome after them
    arms: np.ndarray  # of the enrolled


def checked_data(table: Table, model: Model, request: Request) -> Data:
    """Read the data, refuse what cannot be fitted, and warn of the rest."""
    data, analysed, enrolled, arms = read_data(table, model, request)
    cautions = []
    if not request.settles_rows:
        cautions += check_rows(data, enrolled, arms, request.names(model))
    elif not request.reader.joining():  # or the outcome ends at whichever visit it does
        cautions += notes_of(Kind.VALUES, mixed_visits(analysed, data.coding.outcome))
    cautions += check_data(data, model, analysed)
    later = [
        *provenance.choice_cautions(table, request, request.measured),
        *provenance.derived_cautions(analysed, data.arm),
        *provenance.arm_cautions(analysed, data.coding.treatment, data.arm),
        *attrition_cautions(data, arms),
    ]
    cautions += notes_of(Kind.VALUES, later)
    cautions += notes_of(Kind.ARMS, comparison_cautions(data, model, analysed))
    for note in data.notes:
        warn(note.text)
    return data.cautioned(cautions)


def read_data(table: Table, model: Model, request: Request) -> Read:
    """The complete rows of the two arms. No cell of any other row is refused."""
    names = [table.column(name) for name in request.names(model)]
    markers, ending = names[2 : 2 + len(model.biomarkers)], names[2 + len(model.biomarkers) :]
    strata = tuple(dict.fromkeys(map(table.column, request.strata)))
    _require_own_columns(names, set(strata) & {*names[:2], *ending})
    table, pooled, (arm, arms, other) = _arms(table, names[1], request)

    outcome = " or ".join([names[0], *ending])
    lacks = {
        names[1]: np.isnan(arm) & ~other,
        outcome: np.any([_absent(table, name) for name in (names[0], *ending)], axis=0) & ~other,
    }
    spare = {markers[model.biomarkers.index(name)] for name in imputable(model)}
    gaps = {name: _absent(table, name) & ~other for name in markers}
    lacks |= {
        name: gaps[name] for name in markers if not (request.impute_covariates and name in spare)
    }
    enrolled = ~other & ~np.any([lacks[name] for name in lacks if name != outcome], axis=0)
    used = enrolled & ~lacks[outcome]
    notes = list(_left_out(table, names[1], arm, other, lacks, spare))
    if not used.any():
        advice = spanning_rows(table) * (not request.id)
        raise InputError(f"{table.name} has no complete row. {notes[-1]}{advice}")

    request.reader.check_enrolled(table.take(enrolled))
    analysed = table.take(used)
    y, meaning, origin = request.reader.read(analysed)
    rows, x, book = _biomarkers(table, used, enrolled, model, request)
    coding = Coding(
        outcome=names[0],
        treatment=names[1],
        arms=arms,
        pooled=pooled,
        levels=book.levels,
        numbers={n: numbers_of(table[book.column(n)], each) for n, each in book.levels.items()},
        factors=book.factors,
        columns=dict(request.columns),
        lower_is_better=request.direction.lower,
        direction_stated=request.direction.stated,
        family=request.family,
        strata=strata,
        event=meaning,
        missing_codes=request.missing_codes,
        blank_as=request.blank_as,
        origin=origin,
        from_study=request.from_study,
    )
    x, coding = impute(x, model, coding)

    reasons = {"other arm": other} | {f"no {name}": where for name, where in lacks.items()}
    first = np.argmax(list(reasons.values()), axis=0)
    left_out = {why: arms_of(x, arms, pooled) for why, x in table.unchosen(names[1]).items()}
    left_out |= {why: arm[~used & (first == k)] for k, why in enumerate(reasons)}
    flow = flow_of(table.steps, left_out, arm[used])
    for name, (j, _) in coding.imputed.items():
        flow.counts[f"of whom {name} was imputed"] = by_arm(arm[used & gaps[markers[j]]])

    ids = _digests(analysed, request.id, "identifier")
    data = Data(
        *(coding, x[: used.sum()], arm[used], y, _labels(table)[used], x[used.sum() :]),
        strata=_digests(analysed, strata, "stratum"),
        ids=None if ids is None else salted(ids, request.salt),
        salt=request.salt,
        notes=notes_of(Kind.READING, table.notes) + notes_of(Kind.ROWS, notes),
        checksum=table.checksum(),
        flow=flow,
    )
    return Read(data, analysed, table.take(rows), arm[rows])


def _arms(
    table: Table, column: str, request: Request
) -> tuple[Table, dict[str, str], tuple[np.ndarray, Levels, np.ndarray]]:
    """The table with one label for each arm, the labels that were pooled, and the coded arms."""
    given = request.treated, request.control
    if None not in given:
        labels = [x for arm in given for x in (arm if isinstance(arm, tuple) else [arm])]
        table = table.mapped(lambda arm: arm.minding(labels), column)
    pooled = pooled_arms(table, column, *given)
    names = iter(dict.fromkeys(pooled.values()))
    treated, control = (next(names) if isinstance(arm, tuple) else arm for arm in given)
    table = with_pooled(table, column, pooled)
    return table, pooled, code_arms(table, column, treated=treated, control=control)


def _require_own_columns(names: list[str], unfit_strata: set[str]) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            raise InputError(
                f"the column {name!r} is used twice. The outcome, the treatment and each "
                "biomarker need columns of their own."
            )
    for name in unfit_strata:
        raise InputError(f"{name!r} cannot be a stratum: strata are known before the arm is.")


def _absent(table: Table, name: str) -> np.ndarray:
    column = table[name]
    absent = column.absent()
    if column.series.dtype.kind not in "iubf":  # "null" may be a label, but not among numbers
        null = column.where(lambda cell: isinstance(cell, str) and cell.strip().lower() == "null")
        if null.any() and 2 * column.where(is_number).sum() >= np.sum(~(absent | null)):
            return absent | null
    return absent


def _biomarkers(
    table: Table, used: np.ndarray, enrolled: np.ndarray, model: Model, request: Request
) -> tuple[np.ndarray, np.ndarray, Codebook]:
    """The rows of the analysed and then of those who wait, with their biomarkers."""
    book, rows = Codebook(request.levels, request.factors, request.columns), np.flatnonzero(used)
    kinds = model.binary_biomarkers, model.factors
    x, book = read_biomarkers(table.take(rows), model.biomarkers, book, *kinds)
    if len(waiting := np.flatnonzero(enrolled & ~used)):
        for name in model.biomarkers:
            column = table[book.column(name)].take(waiting)
            if (bad := unreadable(column, name, book)).any():
                table.note(
                    column.name, f"{column.place(bad.argmax())} is unreadable, and has no outcome"
                )
            waiting = waiting[~bad]
        rows = np.append(rows, waiting)
        x, book = read_biomarkers(table.take(rows), model.biomarkers, book, *kinds)
    for name, values in zip(model.biomarkers, x.T, strict=True):
        if np.isnan(values).all():
            raise InputError(f"{name!r} has no value to impute from. Leave it out of the model.")
    return rows, x, book


def _left_out(
    table: Table,
    treatment: str,
    arm: np.ndarray,
    other: np.ndarray,
    lacks: dict[str, np.ndarray],
    spare: set[str],
) -> Iterator[str]:
    if other.any():
        others = ", ".join(map(repr, dict.fromkeys(table.labels(treatment)[other])))
        yield f"{counted(other.sum(), 'row')} in other arms ({others:.200}) left out."
    if (missing := np.any(list(lacks.values()), axis=0)).any():
        listing = ", ".join(f"{name}: {rows.sum():,}" for name, rows in lacks.items() if rows.any())
        treated, control, _ = by_arm(arm[missing])
        text = (
            f"{counted(missing.sum(), 'row')} with missing values left out ({listing}): "
            f"{treated:,} treated and {control:,} control."
        )
        if saved := np.sum(missing & ~np.any([lacks[n] for n in lacks if n not in spare], axis=0)):
            text += (
                f" --impute-covariates (impute_covariates=True) keeps the {saved:,} who lack only "
                "a prognostic-only variable."
            )
        yield text


def _digests(table: Table, columns: Sequence[str], role: str) -> Any:
    """A number for each row's labels in these columns, or None without any."""
    labels = [table.labels(column) for column in columns]
    for column, values in zip(columns, labels, strict=True):
        if (missing := pd.isna(values)).any():
            problem = f"the {role} is missing. Fill it in or, if NA is a label, rename that."
            raise table.refusal(column, int(missing.argmax()), problem)
    return digests(labels) if labels else None


def _labels(table: Table) -> np.ndarray:
    index: Any = table.index
    if not index.is_unique:
        return table.rows
    if pd.api.types.is_integer_dtype(index):
        return index.to_numpy(np.int64)
    return np.array([str(label) for label in index], object)
