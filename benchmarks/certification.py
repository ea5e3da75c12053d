"""The subgroups test: its level on hard nulls, and its power in the reference designs.

The first argument is `references`, `pdl1`, `gaussian`, `binary` or `survival`. Given a folder with
`actg175.csv`, `nsw.csv` and `colon.csv` next, the last three also resample real outcomes. They
have futility off, and a normal approximation for the posterior, on which the level does not rest.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fkjax
from benchmarks import level
from tests.engine import menus

TRIALS = 10_000
BASE = fkjax.load_study("osa-certified").vary("certified", futility=1.0, alpha=0.3)
UNEQUAL = "9 - 3 * treated"
NULLS = {
    "normal noise, SDs 9 and 6": {"sd": UNEQUAL},
    "gamma noise, SDs 9 and 6": {"sd": UNEQUAL, "noise": "gamma"},
    "lognormal noise, SDs 9 and 6": {"sd": UNEQUAL, "noise": "lognormal"},
    "lognormal noise": {"noise": "lognormal"},
}
SURVIVAL = {"looks": [120, 300], "patients": 500, "accrual_rate": 20}
# Each family's outcome, design, and an effect that is a clear benefit.
FAMILIES: dict[str, tuple[dict[str, Any], dict[str, Any], float]] = {
    "gaussian": ({"sd": 8.4, "baseline": "3 * (hb >= 60)"}, {}, 4),
    "binary": ({"family": "binary", "baseline": "logit(0.3) + (hb >= 60)"}, {}, 1),
    "survival": (
        {"family": "survival", "median": 12, "baseline": "0.5 * (hb >= 60)"},
        SURVIVAL,
        -0.5,
    ),
}


def certifying(study: fkjax.Study) -> fkjax.Study:
    """A study of `benchmarks.level`, with this test in the place of its own."""
    own = {name: getattr(BASE.design, name) for name in ("test", "min_prevalence", "weights")}
    return study.vary("guaranteed", **own, alpha=0.3)


def nulls(family: str, folder: Path | None) -> Iterator[tuple[fkjax.Study, str]]:
    """With how to simulate each."""
    outcome, design, benefit = FAMILIES[family]
    study = BASE.replace(outcome=outcome, design=BASE.design.replace(**design))
    known = level.gaussian(folder) if family == "gaussian" else level.events(folder)
    yield from ((certifying(each), "plain") for each in known if each.outcome.family == family)
    if family == "gaussian":
        yield BASE.replace(scenarios={n: {"effect": "0"} | x for n, x in NULLS.items()}), "plain"
    if family == "binary":
        rare = {"effect": "0", "baseline": "logit(0.12)"}
        yield study.replace(scenarios={"a 12% event rate": rare}), "plain"
    beside = {"effect": f"{benefit} * (hb >= 70) - {benefit} * (hb < 20)"}
    yield study.replace(scenarios={"benefit, with harm beside it": beside}), "plain"
    yield study.replace(scenarios={"enriching to the highest z": {"effect": "0"}}), "greedy"
    moved = study.vary("certified", subgroups=["hb >= 10", "hb >= 20", "dhr >= 5", "dhr >= 6"])
    yield moved.replace(scenarios={"another population": {"effect": "0"}}), "moved"


def levels(family: str, folder: Path | None, part: int = 0, parts: int = 1) -> None:
    cells = [(s, how, name) for s, how in nulls(family, folder) for name in s.scenarios]
    for study, how, scenario in cells[part::parts]:
        method = next(iter(study.methods))
        found = getattr(menus, how)(study, scenario, method, TRIALS)
        figures = ", ".join(f"{name} {np.mean(values):.4f}" for name, values in found.items())
        print(f"{family}, {scenario}: {figures}", flush=True)


def references() -> None:
    for enrichment in (False, True):
        summary = fkjax.simulate(menus.two_subgroups(enrichment), trials=TRIALS, seed=22).summary
        print(f"Enrichment {enrichment}:", summary["power"].round(4).tolist(), flush=True)
        print(f"Mean over the three effects: {summary['power'][1:].mean():.4f}")


def pdl1() -> None:
    run = fkjax.simulate(menus.pdl1(), trials=2000, seed=22)
    print(run.summary[["scenario", "power", "enrichment", "duration", "familywise_error"]])
    print(run.claims[["scenario", "subgroup", "claimed", "enrolled"]].round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    if sys.argv[1] in FAMILIES:
        levels(sys.argv[1], Path(sys.argv[2]) if sys.argv[2:] else None)
    else:
        {"references": references, "pdl1": pdl1}[sys.argv[1]]()
