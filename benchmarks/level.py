"""The type I error of `osa-guaranteed`'s method on hard nulls, with futility switched off.

Given a folder with `actg175.csv` and `nsw.csv`, it also resamples those trials' real outcomes.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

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


def studies(folder: Path | None) -> Iterator[fkjax.Study]:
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for study in studies(Path(sys.argv[1]) if sys.argv[1:] else None):
        summary = fkjax.simulate(study, trials=TRIALS, draws=DRAWS, seed=SEED).summary
        for _, row in summary.iterrows():
            error = f"{row['power']:.4f} (SE {row['power_se']:.4f})"
            print(f"{row['scenario']}: {error}, {row['failed']} failed", flush=True)
