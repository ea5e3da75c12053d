"""The report of a simulation or a calibration."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fkjax.engine.batch import Cell, Record
from fkjax.plots import populations, results
from fkjax.posterior.summary import APPENDIX
from fkjax.report import phrases
from fkjax.report.overview import overview
from fkjax.report.pages import render
from fkjax.report.rules import plan_rows
from fkjax.runs import tables
from fkjax.runs.calibration import Calibration, hard_verdict_of, threshold_of, verdict_of
from fkjax.runs.simulation import Simulation, cautions_of, run_of
from fkjax.runtime.machine import versions
from fkjax.study.files import study_text
from fkjax.study.spec import Study, outcome_of
from fkjax.study.world import World
from fkjax.trial.decision import Action

_MOST_DRAWN = 24
_TABLES = {
    "enrolment": {
        "enrichment": "enriched",
        "screened": "screened",
        "duration": "duration",
        "short_of_events": "short of events",
        "capped": "cut short by a cap",
    },
    "subspace": {
        "sensitivity": "sensitivity",
        "sensitivity_if_efficacy": "sensitivity after efficacy",
        "specificity": "specificity",
        "false_claims": "efficacy in error",
    },
    "claims": {
        "familywise_error": "any false claim",
        "bound_coverage": "all bounds hold",
        "utility": "utility",
        "claim_bias": "bias",
        "claim_bias_if_efficacy": "bias after efficacy",
    },
    "adjusted": {"adjusted_bias": "bias", "adjusted_rmse": "RMSE", "adjusted_coverage": "coverage"},
    "estimates": {
        "bias": "bias",
        "bias_if_efficacy": "bias after efficacy",
        "rmse": "RMSE",
        "coverage": "coverage",
        "coverage_if_efficacy": "coverage after efficacy",
    },
    "sampler": {"ess": "ESS", "r_hat": "R-hat", "imprecise": "short of the precision"},
}


def simulation_report(
    folder: Path, simulation: Simulation, calibration: Calibration | None = None
) -> str:
    """The paths in its study file start from the `folder`."""
    study, world, summary = simulation.study, run_of(simulation).world, simulation.summary
    scenarios, methods = (list(summary[name].unique()) for name in ("scenario", "method"))
    examples, truths = _examples(simulation), tables.truths(world)
    threshold = threshold_of(calibration) if calibration else None
    return render(
        "simulation.html",
        study=study,
        simulation=simulation,
        calibration=calibration,
        verdict=calibration and verdict_of(calibration),
        hard_verdict=calibration and hard_verdict_of(calibration),
        threshold=threshold,
        wording=world.wording,
        direction=world.direction,
        aim=phrases.aim_text(world.wording, world.direction),
        overview=overview(simulation),
        appendix=APPENDIX,
        cautions=list(cautions_of(simulation)),
        methods={name: phrases.model_rows(study.methods[name], world.family) for name in methods},
        population=phrases.population_rows(study.population, world.naming),
        simulated=phrases.simulated_text(world.study.outcome, world.wording),
        visits=phrases.visits_text(study.outcome),
        outcomes=outcome_table(study, scenarios),
        plans=_plans(world, methods),
        truths=truths[truths["scenario"].isin(scenarios)],
        headline=tables.headline(study, summary),
        beside_paper=tables.published(study) is not None,
        tables={name: tables.measures(summary, titles) for name, titles in _TABLES.items()},
        menus={
            name: tables.boundaries(world, name, worded=True)
            for name in methods
            if world.test(name).names
        },
        boundaries_meaning=tables.boundaries_meaning(world),
        stopping=stopping_table(simulation),
        ends=tables.calendar(simulation.calendar, True, world.naming.time),
        calendar=tables.calendar(simulation.calendar, False, world.naming.time),
        assurance=tables.assurance(simulation.assurance),
        examples=_example_table(examples),
        figures={
            "population": populations.draw_population(world),
            "scenarios": populations.draw_scenarios(world, scenarios[:_MOST_DRAWN]),
            "comparison": results.comparison(simulation),
            "claims": not simulation.claims.empty and results.claims(simulation),
            "endings": results.endings(simulation),
            "examples": examples and results.recommendations(world, examples),
            "errors": calibration and threshold and results.error_curve(calibration, threshold),
        },
        study_text=study_text(study, folder),
        versions=versions_of(simulation),
    )


def versions_of(simulation: Simulation) -> dict[str, str]:
    found, stored = versions(), run_of(simulation).store.versions
    for name, now in found.items():
        if (ran := list(dict.fromkeys(each.get(name, now) for each in stored))) != [now]:
            found[name] = f"{now} (the trials were run with {', then '.join(ran)})"
    return found


def outcome_table(study: Study, names: list[str]) -> pd.DataFrame:
    outcomes = {name: outcome_of(study, name) for name in names}
    table = pd.DataFrame(
        {
            "scenario": name,
            "effect": phrases.effect_text(study.scenarios[name]),
            "baseline": phrases.baseline_text(outcome),
            "noise": phrases.noise_text(outcome),
        }
        for name, outcome in outcomes.items()
    )
    if any(each.adherence < 1 for each in outcomes.values()):
        table["treated who get the effect"] = [f"{x.adherence:.0%}" for x in outcomes.values()]
    if any(each.leaving for each in outcomes.values()):
        table["log odds of leaving"] = [x.leaving or "the same for all" for x in outcomes.values()]
    return table


def _plans(world: World, methods: list[str]) -> dict[str, list[dict[str, str]]]:
    """Each design and the meaning of its test, under the names of the methods that have them."""
    rows = {name: [plan_rows(world.words(name)), world.words(name).meaning()] for name in methods}
    return {", ".join(n for n in rows if rows[n] == each): each for each in rows.values()}


def stopping_table(simulation: Simulation) -> pd.DataFrame:
    """A row for each cell and look."""
    stopping = simulation.stopping
    shown = stopping.assign(share=tables.with_errors(stopping["share"], stopping["share_se"]))
    rows: dict[Any, dict[str, Any]] = {}
    wide = stopping["look"].max() <= 3
    for row in shown.to_dict("records"):
        key = {name: row[name] for name in ("scenario", "method", "look")[: 2 if wide else 3]}
        title = row["reason"].replace("-", " ") + (f", look {row['look']}" if wide else "")
        rows.setdefault(tuple(key.values()), key)[title] = row["share"]
    return pd.DataFrame(rows.values()).fillna("")


def _examples(simulation: Simulation) -> list[tuple[Cell, Record]]:
    """The first trial of each scenario, taking the methods in turn."""
    examples = []
    for turn, (scenario, cells) in enumerate(simulation.summary.groupby("scenario", sort=False)):
        method = cells["method"].iloc[(-1 - turn) % len(cells)]
        cell = run_of(simulation).cell(str(scenario), method)
        record = next(run_of(simulation).store.read(cell))
        if record["action"][0, record["looks"][0] - 1] != Action.FAILED:
            examples.append((cell, record))
    return examples[:_MOST_DRAWN]


def _example_table(examples: list[tuple[Cell, Record]]) -> pd.DataFrame:
    figures = {
        "prevalence": "prevalence",
        "prob_efficacy": "P(efficacy)",
        "prob_futility": "P(futility)",
    }
    if examples and all("z" in record for _, record in examples):
        figures |= {"z": "z"} if any(np.isfinite(r["z"][0, 0]) for _, r in examples) else {}
    return pd.DataFrame(
        {"scenario": cell.scenario, "method": cell.method, "trial": record["trial"][0]}
        | {"look": look + 1, "enrolled": record["enrolled"][0, look]}
        | {
            title: f"{record[name][0, look]:.3f}".replace("nan", "")
            for name, title in figures.items()
        }
        | {"action": Action(record["action"][0, look]).label}
        for cell, record in examples
        for look in range(record["looks"][0])
    )
