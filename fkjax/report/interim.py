"""The two reports of a look: the committee's, and one that keeps the blind."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from fkjax.analyses.interim import Interim, look_of
from fkjax.monitoring import changes, chronicle
from fkjax.monitoring.decision import WITHHELD
from fkjax.monitoring.history import EXTRA, OVERRUN, Entry
from fkjax.monitoring.look import Look
from fkjax.monitoring.prospects import next_look, prospects
from fkjax.monitoring.summary import (
    estimate,
    findings,
    grave_notes,
    headline,
    lead,
    narrowing,
    reasons,
)
from fkjax.plots.gallery import all_figures
from fkjax.plots.history import course
from fkjax.posterior import summary
from fkjax.report import patients
from fkjax.report.fit import shared_sections
from fkjax.report.pages import render
from fkjax.report.rules import plan_rows

# Departures whose words come from the calendar alone. A reason is free text, and stays closed.
_OPEN = EXTRA, OVERRUN, "skipped", "final", "capped", "enrolled", "overruled"
_PICTURES = "menu", "tipping", "kaplan-meier", "shift"  # of the gallery's, besides the effect's


def closed_report(interim: Interim, source: str) -> str:
    look = look_of(interim)
    fit, figures = look.fit, dict(all_figures(interim, most=1, others=_PICTURES))
    return render(
        "interim.html",
        **shared_sections(fit, interim.subspace(), figures),
        look=look,
        title=_title(look),
        headline=headline(look),
        lead=lead(look),
        warnings=grave_notes(look),
        estimate=[*chronicle.hindsight(look), *estimate(look)],
        menu=findings(look),
        heading="\n".join([summary.heading(fit), *narrowing(look)]),
        reasons=reasons(look),
        prospects=prospects(look),
        flow=[*summary.flow_parts(fit), *_changes(look)],
        overall=list(_overall(look)),
        history=chronicle.history_table(look),
        intervals=chronicle.interval_meaning(look) if fit.claim else "",
        course=course(look),
        records={f"{k}. {entry.name}": _record(entry) for k, entry in enumerate(look.history, 1)},
        direction=fit.data.coding.direction,
        test=look.words.meaning(),
        plan=plan_rows(look.words),
        source=source,
    )


def open_report(look: Look) -> str:
    """Nothing in it depends on the arms or on the effect, but for the recommendations."""
    data, unit = look.fit.data, look.fit.data.coding.wording.unit
    accrual = pd.DataFrame(
        {
            "Analysis": entry.name,
            "Patients enrolled": chronicle.figure_text(entry.enrolled, ","),
            unit.title(): chronicle.figure_text(entry.size, ","),
            "Planned": f"{int(look.state.sizes[entry.look - 1]):,}"
            if entry.kind != EXTRA and entry.look
            else "",
        }
        for entry in look.history
    )
    quality = {name: sum(counts) for name, counts in look.fit.flow.counts.items()}
    for name, counts in chronicle.changes_so_far(look).items():
        if name != changes.OTHER_ARM:
            quality[f"changed after an analysis: {name}"] = int(counts.sum())
    return render(
        "open.html",
        now=None,
        look=look,
        title=_title(look),
        headline="No recommendation yet." if look.decision.action == WITHHELD else headline(look),
        resized=bool(look.design.reestimation and next_look(look)),
        direction=data.coding.direction,
        accrual=accrual,
        departures=[
            f"{entry.name}: {text}"
            for entry in look.history
            for kind, text in entry.departures.items()
            if kind in _OPEN
        ],
        baseline=patients.baseline(look.fit.model, data, {"All enrolled": data.enrolled}),
        quality=pd.DataFrame(quality.items(), columns=["Patients", "Number"]),
    )


def _title(look: Look) -> str:
    final = look.entry.kind == OVERRUN or look.entry.look == len(look.design.looks)
    return "Final analysis" if final else "Interim analysis"


def _changes(look: Look) -> Iterator[pd.DataFrame]:
    if rows := [(kind, *n, n.sum()) for kind, n in chronicle.changes_so_far(look).items()]:
        yield pd.DataFrame(
            rows, columns=["changed after an analysis", "treated", "control", "total"]
        )


def _overall(look: Look) -> Iterator[str]:
    yield summary.average_text(look.fit)
    if not look.extra and (limits := look.test.interval(look.state.tested[-1], 0)):
        yield f"For everyone, the repeated interval is {chronicle.interval_text(look, limits)}."
    if not all(each.everyone for each in look.state.previous.criteria):
        yield (
            "Enrolment was narrowed, so that average is over a selected mix of patients. It does "
            "not stand for the whole population, and is no claim for everyone."
        )


def _record(entry: Entry) -> dict[str, str]:
    rows = {
        "Departures": " ".join(entry.departures.values()),
        "Reason": entry.reason or "None was given." * bool(entry.departures),
        "Run with": _settings(entry.settings),
        "SHA-256": "\n".join(f"{name}: {x}" for name, x in entry.checksums.items() if x)
        + f"\nthis entry: {entry.checksum}",
        "It replaced": "\n".join(map(_replaced, entry.replaced)),
    }
    return {name: text.strip() for name, text in rows.items() if text}


def _replaced(old: dict[str, Any]) -> str:
    name, action = Entry(old["kind"], old["look"]).name.lower(), old["action"] or "unknown"
    z = "" if old["z"] is None else f" at z = {old['z']:.3f}"
    settings = old["settings"] | {part: x[:12] for part, x in old["checksums"].items() if x}
    return f"On {old['replaced']}: {name}, which decided {action}{z} ({_settings(settings)})"


def _settings(settings: dict[str, object]) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {x}" for name, x in settings.items() if x is not None
    )
