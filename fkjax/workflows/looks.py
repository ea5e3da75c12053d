"""Monitoring a real trial with the rules that it was simulated under."""

import json
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from fkjax.data.checks import require_reachable_level
from fkjax.data.reader import Request, checked_data
from fkjax.data.record import Coding, Data
from fkjax.errors import FkjaxWarning, InputError
from fkjax.families.family import EventColumns
from fkjax.io.files import PathLike, refuse_to_replace, write_text
from fkjax.io.locks import locked
from fkjax.model.spec import Model
from fkjax.monitoring.continuity import check_sequel, planned_events, require_planned_arms
from fkjax.monitoring.enrichment import weights_after
from fkjax.monitoring.interim import Interim, look_of
from fkjax.monitoring.loader import load
from fkjax.monitoring.look import Look, analyse, state_after
from fkjax.monitoring.plausibility import assumed_values, level_cautions, study_cautions
from fkjax.notes import Kind, Note, notes_of
from fkjax.posterior import saved
from fkjax.posterior.decision import Occasion, check_look
from fkjax.posterior.posterior import Posterior
from fkjax.settings import adding
from fkjax.study.files import load_study
from fkjax.study.spec import Study, design_of, event_columns, family_of, method_of
from fkjax.study.world import World, source_of
from fkjax.tables.levels import Levels
from fkjax.tables.options import Reading, keywords
from fkjax.tables.patients import read_patients
from fkjax.tables.table import Table
from fkjax.trial.design import Design, efficacy_test
from fkjax.trial.efficacy.base import EfficacyTest

_OUTPUTS = (saved.FILE_NAME, "decision.json", "report.html")


@adding(keywords(Reading))
def interim(
    study: Study | PathLike,
    data: Any,
    *,
    method: str,
    look: int,
    out: PathLike | None = None,
    previous: Posterior | PathLike | None = None,
    draws: int = 2000,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Interim:
    """Apply a method's model and rules to all the patients so far, at a look counted from 1.

    `previous` is the look before, or its folder. The data are read as by `fit`, and each setting
    for that defaults to the study's `data` table. With `out`, the analysis, the decision and a
    report are saved there.
    """
    study = load_study(study)
    model, design = method_of(study, method).model, design_of(study, method)
    check_look(design, look)
    before = _previous_look(previous, out)
    test = _test_of(study, method)
    state = state_after(before, model, test, look, family_of(study))
    known = before.fit.data.coding if before else Coding("", "")
    request = _request(study, design, Reading.given(**options), known)
    table = read_patients(data, request, request.names(model))
    patients = _patients(table, model, request)
    require_planned_arms(patients.coding, study.data.control, study.data.treated)
    test = test.coded(patients.coding.settle(model), patients.coding.factors)
    occasion = Occasion(test, look, state.under(test))
    if before:
        patients = patients.cautioned(check_sequel(before.fit.data, patients))
    patients = patients.cautioned(_against_population(study, model, patients, occasion))

    with nullcontext() if out is None else locked(out) as folder:
        for name in _OUTPUTS if folder else ():
            refuse_to_replace(Path(str(folder), name), overwrite)
        result = Interim(
            analyse((study.name, method), model, patients, occasion, before, draws, seed)
        )
        if folder:
            from fkjax.report.interim import render_report

            report, decision = render_report(result, table.name), result.to_dict()
            result.save(folder / saved.FILE_NAME, overwrite=overwrite)
            write_text(folder / "decision.json", json.dumps(decision, indent=1))
            write_text(folder / "report.html", report)
    return result


def _test_of(study: Study, method: str) -> EfficacyTest:
    """A menu needs the study's population."""
    if not (test := efficacy_test(design_of(study, method))).has_menu:
        return test
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FkjaxWarning)  # of a pilot cohort, and not of this look
        return World(study).test(method)


def _request(study: Study, design: Design, given: Reading, known: Coding) -> Request:
    """What is `given` goes before the study's `data` table, and that before the previous look."""
    stated = study.data
    strata = stated.strata or [stated.columns.get(name, name) for name in design.strata]
    asked = EventColumns(given.event, given.censored, given.event_level)
    return Request(
        **dict(given.over(stated.replace(strata=strata or known.strata)))
        | planned_events(event_columns(study, stated), asked)._asdict(),
        family=family_of(study),
        lower_is_better=study.outcome.lower_is_better,
        columns=stated.columns,
        levels={**known.levels} | {name: Levels(*pair) for name, pair in stated.levels.items()},
        factors=known.factors,
    )


def _patients(table: Table, model: Model, request: Request) -> Data:
    for role, name in (("outcome", request.outcome), ("treatment", request.treatment)):
        if name == role and not table.has(name):
            raise InputError(
                f"{table.name} has no column {name!r}. Name the {role} column in the study's "
                f"[data] table, or with {role}= / --{role}."
            )
    usual = None if request.id else request.family.id_column
    if usual and table.has(usual) and pd.Index(table.labels(usual)).is_unique:
        request = request.replace(id=usual, rows_are_patients=False)
    patients = checked_data(table, model, request)
    require_reachable_level(patients, model)
    return patients


def _against_population(
    study: Study, model: Model, data: Data, occasion: Occasion
) -> tuple[Note, ...]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FkjaxWarning)  # of a pilot cohort, and not of this look
            source, levels = source_of(study)
    except InputError as error:
        return (
            Note(Kind.READING, f"The biomarkers were not checked against the study's: {error}"),
        )
    test, look, state, *_ = occasion
    assumed, weights = assumed_values(source, study.population.names), weights_after(state, data)
    if test.design.enrichment and len(state.criteria) < look:
        assumed = {}  # as an unknown criterion may have moved them
    found = [*study_cautions(data, model, assumed, weights), *level_cautions(data, model, levels)]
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
