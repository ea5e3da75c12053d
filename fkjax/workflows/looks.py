"""Monitoring a real trial with the rules that it was simulated under."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fkjax.analyses.interim import Interim, look_of
from fkjax.analyses.loader import load
from fkjax.analyses.posterior import Posterior
from fkjax.data.checks import require_reachable_level
from fkjax.data.comparability import allocation_doubts
from fkjax.data.doubts import overruled, overruling, past_the_claim, require_trusted
from fkjax.data.missing import too_many
from fkjax.data.reader import Request, checked_data
from fkjax.data.record import Coding, Data
from fkjax.errors import InputError, listed, without_warnings
from fkjax.io.files import PathLike, write_text
from fkjax.io.folders import Outputs
from fkjax.io.locks import locked
from fkjax.model.spec import Model
from fkjax.monitoring import continuity, labels, plausibility
from fkjax.monitoring.analysis import Origin, analyse
from fkjax.monitoring.conduct import Agenda, agenda_of
from fkjax.monitoring.decision import PendingLook
from fkjax.monitoring.eligibility import FILE_NAME, eligibility_text
from fkjax.monitoring.history import EXTRA, OVERRUN, PLANNED
from fkjax.monitoring.look import Look, weights_after
from fkjax.monitoring.saved import traced
from fkjax.monitoring.schedule import Declared, whose_due
from fkjax.notes import Doubt, Kind, Note, notes_of
from fkjax.posterior import saved
from fkjax.processes.hardware import Device, choose_hardware, on_its_device
from fkjax.settings import adding
from fkjax.study.calibrated import controls_error
from fkjax.study.files import load_study, study_checksum
from fkjax.study.naming import naming_of
from fkjax.study.population import stated_levels
from fkjax.study.spec import Study, design_of, event_columns, family_of, method_of
from fkjax.study.world import World, source_of
from fkjax.tables.joins import new_salt
from fkjax.tables.levels import Levels
from fkjax.tables.options import EventColumns, Reading, keywords
from fkjax.tables.table import Earlier, Table
from fkjax.trial.design import Design, efficacy_test, planned_test
from fkjax.trial.efficacy.base import EfficacyTest

_UNBLINDED = saved.FILE_NAME, "decision.json", "report.html"
_OUTPUTS = (*_UNBLINDED, "open-report.html", FILE_NAME)
_DECLARED = EXTRA, "final", "enrolled"  # departures that need no warning


@adding(keywords(Reading))
@on_its_device
def interim(
    study: Study | PathLike,
    data: Any,
    *,
    method: str,
    look: int | None = None,
    out: PathLike | None = None,
    previous: Posterior | PathLike | None = None,
    draws: int = 2000,
    seed: int | None = None,
    overwrite: bool = False,
    overrun: bool = False,
    extra: bool = False,
    final: bool = False,
    enrolled: str | None = None,
    reason: str | None = None,
    elapsed: float | None = None,
    despite_doubts: str | None = None,
    device: Device = "auto",
    **options: Any,
) -> Interim:
    """Apply a method's model and rules to all the patients so far, at a look counted from 1.

    `previous` is the last analysis, or its folder. The data are read as by `fit`, and each setting
    for that defaults to the study's `data` table. With `out`, the analysis, the decision, both
    reports and the sites' file are saved there. The `seed` is the design's, or else 0.

    An `overrun` adds what came after a stop. An `extra` look can only stop for futility. A `final`
    one ends the trial, however early. None of them needs a number. `enrolled` is "everyone", or a
    formula for who really entered since the last planned look. The record keeps any `reason`.
    `due` tells missing outcomes from those that are not yet due: a column of yes and no, or of
    dates up to `due_by`.
    `elapsed` is the time since the trial opened, for a design with a ramp or a `max_duration`.
    Data that may be misread, or not randomised, are refused, unless `despite_doubts` gives your
    reason to trust them. The `device` is as for `fit`.
    """
    choose_hardware(device)
    declared = Declared(
        look=look,
        overrun=overrun,
        extra=extra,
        final=final,
        enrolled=enrolled,
        reason=reason,
        elapsed=elapsed,
    )
    study, checksum = load_study(study), study_checksum(study)
    model, design = method_of(study, method).model, design_of(study, method)
    given, before = Reading.given(**options), _previous_look(previous, out)
    origin = Origin(
        study=study.name,
        checksum=checksum,
        method=method,
        seed=_seed(design, seed),
        draws=draws,
        options=_recorded(given),
        error_controlled=controls_error(study, method),
    )
    continuity.require_same_terms(study, design, before)
    test = _test_of(study, method)
    if before:
        continuity.require_same_plan(before, model, design)
    request = request_of(study, method, given, before.fit.data if before else None)
    table = request.table_of(data, request.names(model))
    _require_roles(table, request)
    if request.family.completes:
        request = request.replace(
            due=request.due or whose_due(table, request.outcome, design, declared, before)
        )
        table = _with_planned_visits(table, study)
    patients = _patients(table, model, request)
    continuity.require_planned_arms(patients.coding, study.data)
    labels.require_planned_labels(study, test, model, patients.coding)
    test = labels.named_for(test, patients.coding, before)
    if before:
        test.require_same(before.test)
        closes = before.entry.kind == EXTRA and not (extra or overrun)  # the stage that it saw
        continuity.require_sequel(before.fit.data, patients, may_repeat=closes or final)
        labels.require_same_meanings(before, patients.coding)
    if enrolled := declared.enrolled:
        declared = declared.replace(enrolled=patients.coding.formula(enrolled, model))
    agenda = agenda_of(declared, test, model, patients, before)
    patients = patients.cautioned(_cautions(agenda, model, patients, before, overrun))
    patients = patients.cautioned(_against_population(study, model, patients, agenda.pending))
    patients = past_the_claim(patients) if agenda.entry.kind == OVERRUN else patients
    require_trusted(patients := overruled(patients, despite_doubts))
    if patients.despite_doubts:
        agenda.entry.departures["doubts"] = " ".join([*patients.doubts, overruling(patients)])

    if out is None:
        return Interim(analyse(origin, model, patients, agenda, before))
    with locked(out) as folder:
        Outputs(folder, "analysis").require_free(_OUTPUTS, overwrite)
        result = Interim(traced(analyse(origin, model, patients, agenda, before), folder))
        _write(result, folder, table.name)
    return result


def _write(result: Interim, folder: Path, source: str) -> None:
    from fkjax.report.interim import closed_report, open_report

    decision, look = json.dumps(result.to_dict(), indent=1), look_of(result)
    texts = decision, closed_report(result, source), open_report(look), eligibility_text(look)
    with Outputs(folder, "analysis").rewritten(private=_UNBLINDED) as new:
        result.save(new / saved.FILE_NAME)
        for name, text in zip(_OUTPUTS[1:], texts, strict=True):
            write_text(new / name, text)


def _seed(design: Design, given: int | None) -> int:
    if design.seed is None:
        return 0 if given is None else given
    if given not in (None, design.seed):
        raise InputError(f"the study fixes the seed at {design.seed}. Drop seed= / --seed.")
    return design.seed


def _recorded(given: Reading) -> dict[str, Any]:
    """Joined data count in the data's checksum."""
    return given.model_dump(exclude_defaults=True, exclude={"join"})


def _cautions(
    agenda: Agenda, model: Model, data: Data, previous: Look | None, overrun: bool
) -> tuple[Note, ...]:
    """Departures that the data show join those in the `agenda`."""
    kind, departures, pending = agenda.entry.kind, agenda.entry.departures, agenda.pending
    test, before = pending.test, previous.fit.data if previous else None
    arms = list(plausibility.allocation_cautions(data, before, test.design))
    arms += allocation_doubts(data, model)
    found: list[str] = []
    if not test.holds_level and any(too_many(data)):
        found.append(Doubt("A posterior threshold cannot allow for so many missing outcomes."))
    if kind == PLANNED:
        seen = bool(previous and previous.entry.kind != PLANNED)
        departures.update(continuity.off_plan(data, pending, seen, "final" in departures))
        departures.update(continuity.steered(departures) if seen else ())
    if previous and before:
        departures.update(continuity.altered(previous, data, test))
        departures.update(continuity.unscreened(data, before, pending))
        found += plausibility.cohort_cautions(data, before, model, pending.state.criteria[-1])
    quiet = (*_DECLARED, *[kind] * overrun, *["skipped"] * ("capped" in departures))
    found += [text for name, text in departures.items() if name not in quiet]
    stage: Any = data.patients.observed, pending.before and pending.before.observed
    own = data.coding.words(test).cautions(*stage) if kind == PLANNED else ()
    return notes_of(Kind.ARMS, arms) + notes_of(Kind.PLAN, found) + notes_of(Kind.VALUES, own)


def _test_of(study: Study, method: str) -> EfficacyTest:
    """Only a menu needs the study's population."""
    test = efficacy_test(design_of(study, method))
    with without_warnings():  # of a pilot cohort, and not of this look
        return planned_test(test, lambda: World(study).candidates(method))


def request_of(study: Study, method: str, given: Reading, before: Data | None) -> Request:
    """What is `given` goes before the study's `data` table, and that before the previous look."""
    model, design = method_of(study, method).model, design_of(study, method)
    stated, known = study.data, before.coding if before else Coding("", "")
    strata = stated.strata or [stated.columns.get(name, name) for name in design.strata]
    events = continuity.planned_events(event_columns(study, stated), EventColumns.of(given))
    # A likelihood knows a factor's levels by number, so those must be the study's.
    reads = model.likelihood.reads if model.likelihood else ()
    numbered = {name: x for name, x in stated_levels(study.population).items() if name in reads}
    usual = stated.replace(strata=strata or known.strata, labels={}, units={})
    return Request(
        **dict(given.over(usual)) | events._asdict(),
        family=family_of(study),
        lower_is_better=study.outcome.lower_is_better,
        columns=stated.columns,
        levels={**known.levels} | {name: Levels(*pair) for name, pair in stated.levels.items()},
        factors=numbered | {**known.factors},
        from_study=True,
        naming=naming_of(study, method),  # with the study's labels and units
        salt=before.salt if before else new_salt(),
    )


def _require_roles(table: Table, request: Request) -> None:
    for role, name in (("outcome", request.outcome), ("treatment", request.treatment)):
        if name == role and not table.has(name):
            raise InputError(
                f"{table.name} has no column {name!r}. Name the {role} column in the study's "
                f"[data] table, or with {role}= / --{role}."
            )


def _with_planned_visits(table: Table, study: Study) -> Table:
    """Those that the study simulates, unless the user or a long file has given others."""
    if table.earlier or not (planned := tuple(study.outcome.visits)):
        return table
    if all(map(table.has, planned)):
        return replace(table, earlier=Earlier(tuple(map(table.column, planned))))
    problem = (
        f"the study's earlier visits ({listed(planned)}) are not all among the columns. Name those "
        "that have them, in order (earlier= / --earlier), or give --earlier none."
    )
    return replace(table, earlier=Earlier(problem=problem))


def _patients(table: Table, model: Model, request: Request) -> Data:
    usual = None if request.id or request.count else request.reader.id_column
    if usual and table.has(usual) and pd.Index(table.labels(usual)).is_unique:
        request = request.replace(id=usual, rows_are_patients=False)
    patients = checked_data(table, model, request)
    require_reachable_level(patients, model)
    return patients


def _against_population(
    study: Study, model: Model, data: Data, pending: PendingLook
) -> tuple[Note, ...]:
    try:
        with without_warnings():  # of a pilot cohort, and not of this look
            source, levels, _ = source_of(study)
    except InputError as error:
        return (
            Note(Kind.READING, f"The biomarkers were not checked against the study's: {error}"),
        )
    test, look, state, *_ = pending
    assumed = plausibility.assumed_values(source, study.population.names)
    if test.design.enrichment and look > 1 == len(state.criteria):
        assumed = {}  # as an unknown criterion may have moved them
    found = [
        *plausibility.study_cautions(data, model, assumed, weights_after(state, data)),
        *plausibility.level_cautions(data, model, levels),
    ]
    return notes_of(Kind.PLAN, found)


def _previous_look(previous: Posterior | PathLike | None, out: PathLike | None) -> Look | None:
    if previous is None:
        return None
    if not isinstance(previous, Posterior):
        if out and saved.file_of(previous).resolve() == saved.file_of(out).resolve():
            raise InputError(
                "each look needs a folder of its own, but out and previous are the same."
            )
        previous = load(previous)
    if not isinstance(previous, Interim):
        raise InputError(
            "the previous analysis is a plain fit. Give the folder of an interim look."
        )
    return look_of(previous)
