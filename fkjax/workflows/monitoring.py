"""Monitoring a real trial with the rules that it was simulated under."""

import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fkjax.errors import FkjaxWarning, InputError
from fkjax.families.family import EventColumns
from fkjax.io.coding import Level, Levels
from fkjax.io.files import PathLike, refuse_to_replace, write_text
from fkjax.io.locks import locked
from fkjax.io.patients import read_patients
from fkjax.io.selection import selection_of
from fkjax.io.table import Table
from fkjax.model.spec import Model
from fkjax.monitoring.continuity import check_sequel, planned_events, require_planned_arms
from fkjax.monitoring.enrichment import enrolment_weights
from fkjax.monitoring.interim import Interim, look_of
from fkjax.monitoring.loading import load
from fkjax.monitoring.look import Look, Plan, analyse, earlier_criteria
from fkjax.monitoring.plausibility import assumed_values, level_cautions, study_cautions
from fkjax.notes import Kind, Note, notes_of
from fkjax.posterior import saved
from fkjax.posterior.checks import require_reachable_level
from fkjax.posterior.data import Coding, Data
from fkjax.posterior.deciding import check_look
from fkjax.posterior.posterior import Posterior
from fkjax.posterior.reading import Request, checked_data
from fkjax.study.files import load_study
from fkjax.study.spec import Study, design_of, event_columns, family_of, method_of
from fkjax.study.world import source_of

_OUTPUTS = (saved.FILE_NAME, "decision.json", "report.html")


def interim(
    study: Study | PathLike,
    data: Any,
    *,
    method: str,
    look: int,
    out: PathLike | None = None,
    previous: Posterior | PathLike | None = None,
    outcome: str | None = None,
    treatment: str | None = None,
    treated: Level | None = None,
    control: Level | None = None,
    strata: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    event: str | None = None,
    censored: str | None = None,
    event_level: Level | None = None,
    draws: int = 2000,
    seed: int = 0,
    overwrite: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    join: Any = None,
    missing_codes: Any = None,
    blank_as: Mapping[str, Level] | None = None,
    rows_are_patients: bool = False,
    impute_covariates: bool = False,
) -> Interim:
    """Apply a method's model and rules to all the patients so far, at a look counted from 1.

    `previous` is the look before, or its folder. The data are read as by `fit`, and each setting
    for that defaults to the study's `data` table. With `out`, the analysis, the decision and a
    report are saved there.
    """
    study = load_study(study)
    model, design, layout = method_of(study, method).model, design_of(study, method), study.data
    check_look(design, look)
    before = _previous_look(previous, out)
    plan = Plan(study.name, method, design, earlier_criteria(before, model, design, look))
    selection = selection_of(
        layout,
        id=id,
        where=where,
        join=join,
        missing_codes=missing_codes,
        blank_as=blank_as,
        rows_are_patients=rows_are_patients,
    )
    if treated is None and control is None:
        treated, control = layout.treated, layout.control
    known = before.fit.data.coding if before else Coding("", "")
    planned = layout.strata or [layout.columns.get(name, name) for name in design.strata]
    request = Request(
        *(outcome or layout.outcome, treatment or layout.treatment, treated, control),
        lower_is_better=study.outcome.lower_is_better,
        levels={**known.levels} | {name: Levels(*pair) for name, pair in layout.levels.items()},
        columns=layout.columns,
        family=family_of(study),
        strata=layout.replace(
            strata=(planned or known.strata) if strata is None else strata
        ).strata,
        selection=selection,
        events=planned_events(
            event_columns(study, layout), EventColumns(event, censored, event_level)
        ),
        factors=known.factors,
        impute=bool(impute_covariates or layout.impute_covariates),
    )
    names = request.names(model)
    table = read_patients(data, selection, names, sheet=sheet, encoding=encoding, decimal=decimal)
    patients = _patients(table, model, request)
    require_planned_arms(patients.coding, layout.control, layout.treated)
    if before:
        patients = patients.cautioned(check_sequel(before.fit.data, patients))
    patients = patients.cautioned(_against_population(study, model, patients, plan, look))

    with nullcontext() if out is None else locked(out) as folder:
        for name in _OUTPUTS if folder else ():
            refuse_to_replace(Path(str(folder), name), overwrite)
        result = Interim(analyse(model, patients, plan, before, look, draws, seed))
        if folder:
            from fkjax.report.interim import render_report

            report, decision = render_report(result, table.name), result.to_dict()
            result.save(folder / saved.FILE_NAME, overwrite=overwrite)
            write_text(folder / "decision.json", json.dumps(decision, indent=1))
            write_text(folder / "report.html", report)
    return result


def _patients(table: Table, model: Model, request: Request) -> Data:
    for role, name in (("outcome", request.outcome), ("treatment", request.treatment)):
        if name == role and not table.has(name):
            raise InputError(
                f"{table.name} has no column {name!r}. Name the {role} column in the study's "
                f"[data] table, or with {role}= / --{role}."
            )
    traced = request.family.follows_up and not request.selection.id and table.has("id")
    if traced and pd.Index(table.labels("id")).is_unique:
        named = request.selection.replace(id="id", rows_are_patients=False)
        request = replace(request, selection=named)
    patients = checked_data(table, model, request)
    require_reachable_level(patients, model)
    return patients


def _against_population(
    study: Study, model: Model, data: Data, plan: Plan, look: int
) -> tuple[Note, ...]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FkjaxWarning)  # of a pilot cohort, and not of this look
            source, levels = source_of(study)
    except InputError as error:
        return (
            Note(Kind.READING, f"The biomarkers were not checked against the study's: {error}"),
        )
    weights = enrolment_weights(
        data.enrolled, plan.design.replace(weights="population"), plan.earlier
    )
    assumed = assumed_values(source, study.population.names)
    if plan.design.enrichment and len(plan.earlier) < look - 1:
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
