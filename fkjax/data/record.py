"""A trial's table as numbers, and the coding that reads further patients in the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import jax
import numpy as np
from pydantic import InstanceOf

from fkjax.data.flow import Flow
from fkjax.data.outcomes import reader_of
from fkjax.data.outcomes.base import Reader
from fkjax.errors import InputError, warn
from fkjax.families.family import GAUSSIAN, Family
from fkjax.model.patients import Patients, Visits, pad_rows, padded
from fkjax.model.spec import Model, indicator_of, settled
from fkjax.model.words import ZERO_ONE, TwoLevels
from fkjax.notes import Kind, Note
from fkjax.runtime.compiler import on_host
from fkjax.tables.biomarkers import Codebook, read_biomarkers
from fkjax.tables.joins import digests
from fkjax.tables.levels import Levels, code_binary, with_pooled
from fkjax.tables.options import Selection
from fkjax.tables.patients import read_patients
from fkjax.tables.table import Table
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.inputs import Analyst, Snapshot, complete
from fkjax.wording.direction import Direction
from fkjax.wording.efficacy import Words, words_for
from fkjax.wording.families import Wording, wording_of
from fkjax.wording.naming import Naming


@dataclass(frozen=True)
class Coding:
    outcome: str
    treatment: str
    arms: Levels = field(default_factory=lambda: Levels("0", "1"))
    levels: Mapping[str, Levels] = field(default_factory=dict)  # of the binary biomarkers
    columns: Mapping[str, str] = field(default_factory=dict)  # where not the biomarker's name
    lower_is_better: bool = False
    family: InstanceOf[Family] = GAUSSIAN
    strata: tuple[str, ...] = ()
    event: str = ""  # what counts as one, as in "died = 1"
    factors: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # their levels
    imputed: Mapping[str, tuple[int, float]] = field(default_factory=dict)  # column, and value
    missing_codes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    blank_as: Mapping[str, str] = field(default_factory=dict)
    origin: str = ""  # in a sentence: any start of a time, exposure of a count, or ordered levels
    direction_stated: bool = True
    # What each binary biomarker's levels are worth in the file, or None if they are mere words.
    numbers: Mapping[str, tuple[float, ...] | None] = field(default_factory=dict)
    from_study: bool = False  # whose binary biomarkers are 0 and 1, whatever their labels
    pooled: Mapping[str, str] = field(default_factory=dict)  # labels, and the arm that each is in
    earlier: tuple[str, ...] = ()  # the visits that speak for any missing outcomes
    naming: Naming = field(default_factory=Naming)

    @property
    def direction(self) -> Direction:
        return Direction(self.lower_is_better, self.direction_stated)

    @property
    def sign(self) -> float:
        return self.direction.sign

    @property
    def wording(self) -> Wording:
        return wording_of(self.family, self.naming)

    @property
    def reader(self) -> Reader:
        """For checks of an outcome that has been read."""
        return reader_of(self.family, self.outcome)

    def words(self, test: EfficacyTest) -> Words:
        return words_for(test, self.family, self.direction, self.naming)

    @property
    def changed(self) -> str:
        """What the treatment raises or lowers."""
        return self.wording.changed.format(self.measured)

    @property
    def measured(self) -> str:
        """What people call the outcome. An event is the label only of a column that marks it."""
        if "event" in self.family.columns:
            return self.naming.outcome or f"the time to the event, {self.outcome!r}"
        if not self.event:
            return self.naming.outcome or self.outcome
        marked = self.event.casefold().rpartition(" = ")[2] in ("1", "yes", "y", "true")
        return self.naming.outcome * marked or f"the event ({self.event})"

    def who(self, formula: str, bare: bool = False) -> str:
        """Those who meet a formula, in words. If `bare`, for a row of a table."""
        return self.naming.who(formula, self.written, bare)

    def formula(self, text: str, model: Model) -> str:
        """Any labels and units in a user's formula give way to the biomarkers' names."""
        return self.naming.formula(text, model.biomarkers)

    @property
    def written(self) -> dict[str, tuple[str, ...] | TwoLevels]:
        """The biomarkers' levels, as formulas see them."""

        def two_levels(name: str) -> TwoLevels:
            numbers = self.numbers.get(name, ZERO_ONE)
            if self.from_study:
                return TwoLevels(self.labels(name), numbers or ZERO_ONE)
            return TwoLevels(self.labels(name), numbers, is_flag=numbers in (None, ZERO_ONE))

        return {**self.factors} | {name: two_levels(name) for name in self.levels}

    def describe(self) -> str:
        side = "Lower" if self.lower_is_better else "Higher"
        aim = self.wording.better.format(side)
        aim = aim if self.event else f"For {self.measured}, {side.lower()} is better"
        if not self.direction_stated:
            aim = f"No direction was stated, so a {self.direction.gain} in {self.changed} is sought"
        treated, control = (
            f"{self.treatment} = {arm}" + ", pooled" * (arm in self.pooled.values())
            for arm in (self.arms.one, self.arms.zero)
        )
        event = f" The event is {self.event}." * bool(self.event)
        return f"Treated is {treated}; control is {control}.{event} {aim}. {self.origin}".rstrip()

    def settle(self, model: Model) -> Model:
        return settled(model, self.factors, self.imputed)

    def analyst(self, model: Model) -> Analyst:
        return Analyst.of(self.family, self.settle(model), self.sign)

    def labels(self, name: str) -> tuple[str, ...]:
        """The labels of a binary biomarker or a factor, in the order of their numbers."""
        return astuple(self.levels[name]) if name in self.levels else self.factors.get(name, ())

    def labels_of_arm(self, arm: str) -> list[str]:
        return [label for label, own in self.pooled.items() if own == arm] or [arm]

    def read_arms(self, table: Table) -> np.ndarray:
        table = with_pooled(table, self.treatment, self.pooled)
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
    """The patients who are analysed. If some lack their outcome, all the outcomes are completed."""

    coding: Coding
    x: np.ndarray
    arm: np.ndarray
    outcome: Any  # as in `Patients`
    rows: np.ndarray  # each patient's label in a pandas frame, else their position from 0
    waiting: np.ndarray  # the biomarkers of patients who are enrolled, and are not analysed
    notes: tuple[Note, ...] = ()
    checksum: str = ""
    # Digests of labels, which stay the same from look to look.
    strata: np.ndarray | None = None
    ids: np.ndarray | None = None
    pruned: bool = False  # whether the arms had a part in choosing the model
    flow: Flow | None = None  # unknown for traced arrays, and in saved analyses of format 1
    # Only in a look's pruned refit: what undoes the enrichment, for each patient who is enrolled.
    weights: np.ndarray | None = None
    visits: int | None = None  # if each patient stands for several rows, how many in all
    salt: str = ""  # of the digests of identifiers, which is the trial's own
    despite_doubts: str | None = None  # the user's reason, if they overruled any
    seen: Visits | None = None  # what the outcomes were completed from

    @property
    def outcome_columns(self) -> dict[str, np.ndarray]:
        """As they were recorded."""
        columns = jax.tree.leaves(self.outcome)
        if self.seen is not None:
            columns[0] = self.seen.values[:, -1]
            columns = [np.where(self.missing, np.nan, each) for each in columns]
        return dict(zip(self.coding.family.columns, columns, strict=True))

    @property
    def missing(self) -> np.ndarray:
        """Whose outcome is due, and was not seen."""
        return (
            np.zeros(len(self.x), bool) if self.seen is None else ~np.asarray(self.seen.seen[:, -1])
        )

    @property
    def observed(self) -> Patients:
        """Just the rows that have an outcome."""
        return self.patients.observed.take(~self.missing)

    @property
    def y(self) -> np.ndarray:
        """The column that the user calls the outcome."""
        return self.outcome_columns["outcome"]

    @property
    def stratum(self) -> np.ndarray:
        """Each patient's, numbered from 0."""
        strata = np.zeros(len(self.x)) if self.strata is None else self.strata
        return np.unique(strata, return_inverse=True)[1]

    @property
    def doubts(self) -> list[str]:
        return [str(note.text) for note in self.notes if note.is_doubt]

    @property
    def testable(self) -> bool:
        return not any(note.kind is Kind.VISITS for note in self.notes)

    @property
    def enrolled(self) -> Any:
        return np.concatenate([self.x, self.waiting])

    @property
    def patients(self) -> Patients:
        columns: Any = self.x, self.arm, self.outcome, np.ones(len(self.x), bool)
        stratum = None if self.strata is None else self.stratum
        return Patients(*columns)._replace(stratum=stratum, visits=self.seen)

    @property
    def complete(self) -> np.ndarray:
        """Whose outcomes no later look can add to."""
        return np.asarray(self.coding.family.clock.complete(self.patients))

    @property
    def follow_up(self) -> np.ndarray:
        return self.coding.family.clock.follow_up(self.patients)

    def completed(self, model: Model, patients: Patients) -> Patients:
        """These `patients`, with outcomes that rest on those of them who are used."""
        if patients.visits is None:
            return patients
        found = on_host(complete)(self.coding.analyst(model), padded(patients))
        return found.take(slice(len(self.x)))

    def snapshot(self, before: Patients | None = None, now: Patients | None = None) -> Snapshot:
        """All who are enrolled, as a look is given them. Both have the rows of `patients`."""
        x, now = self.enrolled, now or self.patients
        now, before = (padded(each, room=len(x)) for each in (now, before or now.unseen))
        x, weights = (pad_rows(each, len(now.x)) for each in (x, np.ones(len(x))))
        return Snapshot(now._replace(x=x), before, weights)

    def stratified(self, model: Model, names: Sequence[str]) -> "Data":
        """The same data, stratified by these biomarkers as well as by any strata of their own."""
        coding, known = self.coding, set(map(str.casefold, self.coding.strata))
        names = [name for name in names if coding.columns.get(name, name).casefold() not in known]
        if not names:
            return self
        if coding.family.likelihood.stratified or not {*names} <= {
            *model.binary_biomarkers,
            *model.factors,
        }:
            raise InputError(
                f"the design is stratified by {', '.join(names)}, and this fit is not. Fit again "
                f"with strata={[*coding.strata, *names]}."
            )
        codes = self.x[:, list(map(model.biomarkers.index, names))].astype(int).T
        pairs = zip(names, codes, strict=True)
        labels = [np.array(coding.labels(name) or ("0", "1"))[own] for name, own in pairs]
        strata = digests([*[self.stratum.astype(str)] * bool(known), *labels])
        return replace(self, coding=replace(coding, strata=(*coding.strata, *names)), strata=strata)

    def cautioned(self, cautions: Sequence[Note]) -> "Data":
        """Warn of each caution, and keep it among the notes."""
        warn(*(caution.text for caution in cautions))
        return replace(self, notes=(*self.notes, *cautions))
