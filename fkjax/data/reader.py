"""From a table to the patients who are analysed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from pydantic import Field, InstanceOf

from fkjax.data.checks import check_data, check_rows
from fkjax.data.comparability import attrition_cautions, comparison_cautions, follow_up_cautions
from fkjax.data.flow import MISSING, NOT_DUE, arms_of, by_arm, flow_of
from fkjax.data.imputation import imputable, impute
from fkjax.data.missing import completed
from fkjax.data.naming import file_naming, require_known, stated_naming
from fkjax.data.outcomes import reader_of
from fkjax.data.outcomes.base import Reader
from fkjax.data.record import Coding, Data
from fkjax.errors import InputError, counted, warn
from fkjax.families.family import GAUSSIAN, Family
from fkjax.io.numerals import is_number
from fkjax.model.spec import Model
from fkjax.notes import Kind, Note, notes_of
from fkjax.settings import Flag, Label
from fkjax.tables import provenance
from fkjax.tables.absentees import Measured
from fkjax.tables.biomarkers import Codebook, read_biomarkers, unreadable
from fkjax.tables.due import due_of
from fkjax.tables.joins import digests, new_salt, salted
from fkjax.tables.levels import Levels, code_arms, numbers_of, pooled_arms, with_pooled
from fkjax.tables.options import NO_VISITS, EventColumns, Reading, several
from fkjax.tables.patients import read_patients
from fkjax.tables.table import Earlier, Table
from fkjax.tables.visits import mixed_visits, spanning_rows
from fkjax.wording.direction import Direction
from fkjax.wording.naming import Naming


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
    naming: InstanceOf[Naming] = Naming()  # the study's
    salt: str = Field(default_factory=new_salt)

    @property
    def reader(self) -> Reader:
        return reader_of(self.family, self.outcome, EventColumns.of(self))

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
        if self.family.completes:
            measured = measured._replace(earlier=self.earlier)
        elif self.earlier or self.due:
            raise InputError(
                f"a {self.family.name} outcome takes neither earlier= / --earlier nor due= / --due."
            )
        table = read_patients(source, self, names, joining=joining, measured=measured)
        if len(table) > (most := self.family.likelihood.most_patients):
            raise InputError(
                f"{table.name} has {len(table):,} patients, and the limit for a {self.family.name} "
                f"outcome is {most:,}. Check that each row, or each count, is of patients."
            )
        return table if table.earlier else self.with_wide_visits(table)

    def with_wide_visits(self, table: Table) -> Table:
        if self.earlier == (NO_VISITS,) and not table.has(NO_VISITS):
            return replace(table, earlier=Earlier())
        names = tuple(dict.fromkeys(map(table.column, self.earlier)))
        for name in (
            {*names} & {table.column(self.outcome), table.column(self.treatment)} if names else ()
        ):
            raise InputError(f"{name!r} cannot be an earlier visit too. Drop it from --earlier.")
        return replace(table, earlier=Earlier(names)) if names else table

    @property
    def direction(self) -> Direction:
        return Direction.of(self.family, self.lower_is_better)


class Read(NamedTuple):
    data: Data
    analysed: Table
    enrolled: Table  # with those who lack an outcome, or are not yet due, after them
    arms: np.ndarray  # of the enrolled
    rows: np.ndarray  # of the table, likewise
    missing: np.ndarray  # whether each of them is due an outcome, and lacks it


def checked_data(table: Table, model: Model, request: Request) -> Data:
    """Read the data, refuse what cannot be fitted, and warn of the rest."""
    read = read_data(table, model, request, request.family.completes)
    data, analysed, enrolled, arms, *_ = read
    cautions: list[Note] = []
    if not request.settles_rows:
        cautions += notes_of(Kind.VALUES, check_rows(data, enrolled, arms, request.names(model)))
    elif not request.reader.joining():  # or the outcome ends at whichever visit it does
        cautions += notes_of(Kind.VALUES, mixed_visits(analysed, data.coding.outcome))
    cautions += check_data(data, model, analysed)
    later = [
        *provenance.choice_cautions(table, request, request.measured),
        *provenance.derived_cautions(analysed, data.arm),
        *provenance.arm_cautions(analysed, data.coding.treatment, data.arm),
        *attrition_cautions(data, data.arm if request.family.completes else arms),
    ]
    cautions += notes_of(Kind.VALUES, later)
    unequal = notes_of(Kind.ARMS, follow_up_cautions(data, analysed))
    warn(*(note.text for note in data.notes))
    data = data.cautioned(cautions)
    if read.missing.any():
        data, analysed = _with_missing(read._replace(data=data), table, model, request)
    return data.cautioned(notes_of(Kind.ARMS, comparison_cautions(data, model, analysed)) + unequal)


def _with_missing(read: Read, table: Table, model: Model, request: Request) -> tuple[Data, Table]:
    """All who are due, in the order of their rows, and those rows."""
    data, known = read.data, len(table.notes)
    due = read.missing | (np.arange(len(read.rows)) < len(data.x))
    places = np.flatnonzero(due)[np.argsort(read.rows[due])]
    analysed, unknown = read.enrolled.take(places), np.full(len(data.waiting), np.nan)
    data = replace(
        data,
        x=data.enrolled[places],
        arm=read.arms[places],
        outcome=jax.tree.map(lambda y: np.append(y, unknown)[places], data.outcome),
        rows=_labels(table)[read.rows[places]],
        waiting=data.enrolled[~due],
        **_digested(analysed, request, data.coding.strata),
    )
    data = completed(data, model, analysed, replace(request.reader, family=data.coding.family))
    return data.cautioned(notes_of(Kind.READING, table.notes[known:])), analysed


def read_data(table: Table, model: Model, request: Request, keeps: bool = False) -> Read:
    """The complete rows of the two arms. No cell of any other row is refused.

    If the caller `keeps` those who lack only their outcome, they do not count as left out.
    """
    names = [table.column(name) for name in request.names(model)]
    markers, ending = names[2 : 2 + len(model.biomarkers)], names[2 + len(model.biomarkers) :]
    strata = tuple(dict.fromkeys(map(table.column, request.strata)))
    _require_own_columns(names, set(strata) & {*names[:2], *ending})
    table, pooled, (arm, arms, other) = _arms(table, names[1], request)

    outcome = " or ".join([names[0], *ending])
    blank = np.any([_absent(table, name) for name in (names[0], *ending)], axis=0)
    lacks = {
        names[1]: np.isnan(arm) & ~other,
        outcome: (blank | request.reader.unseen(table)) & ~other,
    }
    spare = {markers[model.biomarkers.index(name)] for name in imputable(model)}
    gaps = {name: _absent(table, name) & ~other for name in markers}
    lacks |= {
        name: gaps[name] for name in markers if not (request.impute_covariates and name in spare)
    }
    enrolled = ~other & ~np.any([lacks[name] for name in lacks if name != outcome], axis=0)
    if not (used := enrolled & ~lacks[outcome]).any():
        *_, why = _left_out(table, names[1], arm, other, lacks, spare)
        advice = spanning_rows(table) * (not request.id)
        raise InputError(f"{table.name} has no complete row. {why}{advice}")
    due = used
    if keeps:
        due = due_of(table, request.due, request.due_by, ~lacks.pop(outcome), enrolled) & enrolled
        if not (used := used & due).any():
            raise InputError(f"by {request.due!r}, no outcome in {table.name} is due. Check --due.")
    notes = list(_left_out(table, names[1], arm, other, lacks, spare))

    request.reader.check_enrolled(table.take(enrolled))
    analysed = table.take(used)
    y, meaning, origin, family = request.reader.read(analysed)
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
        family=family or request.family,
        strata=strata,
        event=meaning,
        missing_codes=request.missing_codes,
        blank_as=request.blank_as,
        origin=origin,
        from_study=request.from_study,
        naming=_naming(table, request, dict(zip(model.biomarkers, markers, strict=True))),
    )
    x, coding = impute(x, model, coding)

    reasons = {"other arm": other} | {f"no {name}": where for name, where in lacks.items()}
    reasons |= {NOT_DUE: ~due, "unreadable": enrolled} if keeps else {}
    kept = due & np.isin(np.arange(len(table)), rows)
    first = np.argmax(list(reasons.values()), axis=0)
    left_out = {why: arms_of(x, arms, pooled) for why, x in table.unchosen(names[1]).items()}
    left_out |= {why: arm[~kept & (first == k)] for k, why in enumerate(reasons)}
    flow = flow_of(table.steps, left_out, arm[kept])
    if (missing := (due & ~used)[rows]).any():
        flow.counts[MISSING] = by_arm(arm[rows][missing])
    for name, (j, _) in coding.imputed.items():
        flow.counts[f"of whom {name} was imputed"] = by_arm(arm[kept & gaps[markers[j]]])

    data = Data(
        *(coding, x[: used.sum()], arm[used], y, _labels(table)[used], x[used.sum() :]),
        **_digested(analysed, request, strata),
        salt=request.salt,
        notes=notes_of(Kind.READING, table.notes) + notes_of(Kind.ROWS, notes),
        checksum=table.checksum(),
        flow=flow,
    )
    return Read(data, analysed, table.take(rows), arm[rows], rows, missing)


def _naming(table: Table, request: Request, columns: dict[str, str]) -> Naming:
    require_known(request, [request.outcome, *columns], table)
    stated = stated_naming(request, columns, request.outcome).over(request.naming)
    return stated.over(file_naming(table, columns, request.outcome))


def _arms(
    table: Table, column: str, request: Request
) -> tuple[Table, dict[str, str], tuple[np.ndarray, Levels, np.ndarray]]:
    """The table with one label for each arm, the labels that were pooled, and the coded arms."""
    given = request.treated, request.control
    if None not in given:
        labels = [x for arm in given for x in several(arm)]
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


def _digested(table: Table, request: Request, strata: Sequence[str]) -> dict[str, Any]:
    ids = _digests(table, request.id, "identifier")
    ids = None if ids is None else salted(ids, request.salt)
    return {"ids": ids, "strata": _digests(table, strata, "stratum")}


def _digests(table: Table, columns: Sequence[str], role: str) -> Any:
    """A number for each row's labels in these columns, or None without any."""
    labels = [table.labels(column) for column in columns]
    for column, values in zip(columns, labels, strict=True):
        if (missing := pd.isna(values)).any():
            problem = f"the {role} is missing. Fill it in or, if NA is a label, rename that."
            raise table[column].refusal(int(missing.argmax()), problem)
    return digests(labels) if labels else None


def _labels(table: Table) -> np.ndarray:
    index: Any = table.index
    if not index.is_unique:
        return table.rows
    if pd.api.types.is_integer_dtype(index):
        return index.to_numpy(np.int64)
    return np.array([str(label) for label in index], object)
