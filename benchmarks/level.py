"""The type I error of `osa-guaranteed`'s method on hard nulls, with futility switched off.

The first argument is `gaussian`, or `events` for binary and censored outcomes. Given a folder with
`actg175.csv`, `nsw.csv` and `colon.csv` next, it also resamples those trials' real outcomes.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import fkjax

TRIALS, DRAWS, SEED = 10_000, 500, 21
BASE = fkjax.load_study("osa-guaranteed").vary("guaranteed", futility=1.0)
NULLS = {
    "osa scenario 1": {},
    "null-double": {"baseline": "6 * (hb >= 60)"},
    "null-both": {"baseline": "0.05 * hb + 0.5 * dhr"},
    "Cauchy noise": {"noise": "cauchy"},
    "harm in a subgroup": {"effect": "-5 * (hb > 60)"},
    "a trend of three SDs": {"drift": 25},
}
FOUR_LOOKS = {"looks": [125, 250, 375, 500], "spending": "pocock", "stage_weights": None}
FOUR_LOOKS |= {"allocation": 2, "block_size": 6, "accrual_rate": 20, "outcome_delay": 3}
REAL = [
    ("actg175", "treat == 1", "cd820", ["cd80", "cd40"]),
    ("actg175", "treat == 1", "cd420", ["cd40", "cd80"]),
    ("nsw", "re78 >= 0", "re78", ["age", "re75"]),
]


def gaussian(folder: Path | None) -> Iterator[fkjax.Study]:
    yield BASE.replace(scenarios={name: {"effect": "0"} | null for name, null in NULLS.items()})
    blocks = BASE.vary("guaranteed", dropout=0.15, **FOUR_LOOKS)
    yield blocks.replace(scenarios={"2:1 blocks, delay, dropout, four looks": {"effect": "0"}})
    for file, rows, outcome, markers in REAL if folder else ():
        patients = pd.read_csv(Path(str(folder), f"{file}.csv")).query(rows)
        yield BASE.replace(
            population={"pilot": {"data": patients, "continuous": markers}},
            outcome={"pilot_column": outcome},
            scenarios={f"{file}: {outcome}": {"effect": "0"}},
            methods={"guaranteed": BASE.methods["guaranteed"].replace(splines=markers)},
        )


def events(folder: Path | None) -> Iterator[fkjax.Study]:
    """With an eager enrichment rule. The model leaves out `hidden`."""
    base = BASE.vary("guaranteed", alpha=0.3)
    biomarkers = base.population.biomarkers | {
        "hidden": {"distribution": "normal", "mean": 0, "sd": 1}
    }
    base = base.replace(population={"biomarkers": biomarkers})
    rare = {"family": "binary", "baseline": "logit(0.05)"}
    yield base.replace(outcome=rare, scenarios={"a 5% event rate": {"effect": "0"}})

    def timed(
        name: str, outcome: dict[str, Any], design: dict[str, Any], **more: Any
    ) -> fkjax.Study:
        outcome, design = outcome | {"family": "survival"}, base.design.model_dump() | design
        return base.replace(
            outcome=outcome, design=design, scenarios={name: {"effect": "0"}}, **more
        )

    strong = {"median": 12, "baseline": "1.5 * sin(hb / 15) + (dhr > 10) + hidden"}
    plan = {"looks": [120, 300], "patients": 500, "accrual_rate": 20}
    yield timed("times, with a strong baseline and a frailty", strong, plan)
    if folder:
        pilot = {"data": pd.read_csv(folder / "colon.csv"), "continuous": ["age", "nodes"]}
        methods = {"guaranteed": base.methods["guaranteed"].replace(splines=["age", "nodes"])}
        real = {"pilot_column": "time", "pilot_event": "event"}
        plan = {"looks": [70, 190], "patients": 500, "accrual_rate": 0.25}
        yield timed("colon: time", real, plan, population={"pilot": pilot}, methods=methods)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    studies = {"gaussian": gaussian, "events": events}[sys.argv[1]]
    for study in studies(Path(sys.argv[2]) if sys.argv[2:] else None):
        summary = fkjax.simulate(study, trials=TRIALS, draws=DRAWS, seed=SEED).summary
        for _, row in summary.iterrows():
            error = f"{row['power']:.4f} (SE {row['power_se']:.4f})"
            print(f"{row['scenario']}: {error}, {row['failed']} failed", flush=True)
