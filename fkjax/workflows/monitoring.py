"""Monitoring a real trial with the rules that it was simulated under."""

import json
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fkjax.errors import InputError
from fkjax.families.family import EventColumns
from fkjax.io.coding import Level, Levels
from fkjax.io.files import PathLike, locked, refuse_to_replace, write_text
from fkjax.io.table import read_table
from fkjax.monitoring.continuity import check_sequel, planned_events, require_planned_arms
from fkjax.monitoring.interim import Interim, look_of
from fkjax.monitoring.loading import load
from fkjax.monitoring.look import Look, Plan, analyse, earlier_criteria
from fkjax.posterior import saved
from fkjax.posterior.checks import require_reachable_level
from fkjax.posterior.deciding import check_look
from fkjax.posterior.posterior import Posterior
from fkjax.posterior.reading import Request, checked_data
from fkjax.study.files import load_study
from fkjax.study.spec import Study, design_of, event_columns, family_of, method_of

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
    id: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    event_level: Level | None = None,
    draws: int = 2000,
    seed: int = 0,
    overwrite: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Interim:
    """Apply a method's model and rules to all the patients so far, at a look counted from 1.

    `previous` is the look before, or its folder. The columns, the arms, the randomisation's
    `strata` and the patients' `id` default to the study's `data` settings. With `out`, the
    analysis, the decision and a report are saved there.
    """
    study = load_study(study)
    model, design, layout = method_of(study, method).model, design_of(study, method), study.data
    check_look(design, look)
    before = _previous_look(previous, out)
    if strata is None:
        strata = layout.strata or (before.fit.data.coding.strata if before else ())
    layout = layout.replace(strata=strata, id=id or layout.id)
    events = planned_events(
        event_columns(study, layout), EventColumns(event, censored, event_level)
    )
    plan = Plan(study.name, method, design, earlier_criteria(before, model, design, look))

    outcome, treatment = outcome or layout.outcome, treatment or layout.treatment
    if treated is None and control is None:
        treated, control = layout.treated, layout.control
    levels = dict(before.fit.data.coding.levels) if before else {}
    levels |= {name: Levels(*pair) for name, pair in layout.levels.items()}
    roles = outcome, treatment, treated, control, study.outcome.lower_is_better
    request = Request(
        *roles, levels, layout.columns, family_of(study), layout.strata, layout.id, events
    )
    names = request.names(model)
    table = read_table(data, sheet=sheet, encoding=encoding, decimal=decimal, columns=names)
    for role, name in (("outcome", outcome), ("treatment", treatment)):
        if name == role and not table.has(name):
            raise InputError(
                f"{table.name} has no column {name!r}. Name the {role} column in the study's "
                f"[data] table, or with {role}= / --{role}."
            )
    if request.family.follows_up and not layout.id and table.has("id"):
        request = replace(request, id="id" if pd.Index(table.labels("id")).is_unique else None)
    patients = checked_data(table, model, request)
    require_planned_arms(patients.coding, layout.control, layout.treated)
    require_reachable_level(patients, model)
    if before:
        patients = patients.cautioned(check_sequel(before.fit.data, patients))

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
