"""The report of a simulation or a calibration."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fkjax.engine.batch import Cell, Record
from fkjax.io.files import write_text
from fkjax.plots import populations, results
from fkjax.report import wording
from fkjax.report.pages import render
from fkjax.runs import tables
from fkjax.runs.calibration import Calibration, threshold_of, verdict_of
from fkjax.runs.simulation import Simulation, cautions_of, run_of
from fkjax.study.files import study_text
from fkjax.study.spec import design_of, family_of
from fkjax.trial.decision import Action

_MOST_DRAWN = 24
_TABLES = {
    "enrolment": {"enrichment": "enriched", "screened": "screened", "duration": "duration"},
    "subspace": {
        "sensitivity": "sensitivity",
        "specificity": "specificity",
        "false_claims": "false claims",
    },
    "estimates": {
        "bias": "bias",
        "bias_if_efficacy": "bias after efficacy",
        "rmse": "RMSE",
        "coverage": "coverage",
        "coverage_if_efficacy": "coverage after efficacy",
    },
    "sampler": {"ess": "ESS", "r_hat": "R-hat", "imprecise": "short of the precision"},
}


def write_report(
    folder: Path, simulation: Simulation, calibration: Calibration | None = None
) -> None:
    study, world, summary = simulation.study, run_of(simulation).world, simulation.summary
    scenarios, methods = (list(summary[name].unique()) for name in ("scenario", "method"))
    shared = wording.design_rows(
        design_of(study, methods[0]) if len(methods) == 1 else study.design
    )
    examples, truths = _examples(simulation), tables.truths(world)
    page = render(
        "simulation.html",
        study=study,
        simulation=simulation,
        calibration=calibration,
        verdict=calibration and verdict_of(calibration),
        threshold=calibration and threshold_of(calibration),
        wording=world.family.wording,
        cautions=list(cautions_of(simulation)),
        design=shared,
        methods={name: _method_rows(simulation, name, shared) for name in methods},
        population=wording.population_rows(study.population),
        outcomes=_outcomes(simulation, scenarios),
        truths=truths[truths["scenario"].isin(scenarios)],
        headline=tables.headline(study, summary),
        beside_paper=tables.published(study) is not None,
        tables={name: tables.measures(summary, titles) for name, titles in _TABLES.items()},
        stopping=_stopping(simulation),
        sizes=_sizes(simulation),
        examples=_example_table(examples),
        figures={
            "population": populations.draw_population(world),
            "scenarios": populations.draw_scenarios(world, scenarios[:_MOST_DRAWN]),
            "comparison": results.comparison(simulation),
            "endings": results.endings(simulation),
            "examples": examples and results.recommendations(world, examples),
            "errors": calibration and results.error_curve(calibration),
        },
        study_text=study_text(study, folder),
        versions=run_of(simulation).store.header["versions"],
    )
    write_text(folder / "report.html", page)


def _method_rows(simulation: Simulation, name: str, shared: dict[str, str]) -> dict[str, str]:
    own = wording.design_rows(design_of(simulation.study, name))
    changed = {key: own.get(key, "None") for key in shared | own if own.get(key) != shared.get(key)}
    return wording.model_rows(simulation.study.methods[name], family_of(simulation.study)) | changed


def _outcomes(simulation: Simulation, names: list[str]) -> pd.DataFrame:
    def text(expression: Any) -> str:
        return expression if isinstance(expression, str) else "a Python function"

    outcome, scenarios = simulation.study.outcome, [simulation.study.scenarios[n] for n in names]
    rows = [
        (text(s.effect), text(s.baseline or outcome.baseline), f"{s.sd or outcome.sd:g}")
        for s in scenarios
    ]
    return pd.DataFrame(
        rows, pd.Index(names, name="scenario"), ["effect", "baseline", "noise SD"]
    ).reset_index()


def _stopping(simulation: Simulation) -> pd.DataFrame:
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


def _sizes(simulation: Simulation) -> pd.DataFrame:
    rows, cells = [], simulation.sizes.groupby(["scenario", "method"], sort=False)
    for names, sizes in cells:
        places = np.searchsorted(sizes["share"].cumsum(), [0, 0.1, 0.5, 0.9, 1 - 1e-9])
        rows.append([*names, *sizes["n"].to_numpy()[places]])
    columns = ["scenario", "method", "least", "10%", "median", "90%", "most"]
    return pd.DataFrame(rows, columns=columns)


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
