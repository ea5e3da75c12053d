"""What each family, and a user's own likelihood, costs against a Gaussian outcome.

Given `ist.csv` of the International Stroke Trial, it also fits that, and a tenth of it.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import fkjax
from benchmarks.processes import command
from benchmarks.yardstick import Meter, against
from tests.families.functions import attacks

OSA = fkjax.load_study("osa")
OUTCOMES = {
    "gaussian": ({"sd": 2}, {"looks": [500]}),
    "binary": ({}, {"looks": [500]}),
    "survival": ({"median": 12}, {"looks": [300], "patients": 500, "accrual_rate": 50}),
    "count": ({"dispersion": 0.5}, {"looks": [500]}),
    "ordinal": ({"probabilities": [0.1, 0.15, 0.2, 0.25, 0.2, 0.1]}, {"looks": [500]}),
}
USERS = "a user's negative binomial"
TARGETS = {"binary": 1.5, "survival": 1.8, "count": 3, "ordinal": 3, USERS: 10}


def study_of(family: str) -> fkjax.Study:
    """One analysis of 500 patients by osa's FK model, with the default prior."""
    outcome, design = OUTCOMES[family]
    return OSA.replace(
        outcome={"family": family, "baseline": "0.7 * (hb >= 60) - 0.5", "lower_is_better": False}
        | outcome,
        design=design | {"test": "posterior"},
        scenarios={"step": {"effect": "0.8 * (dhr > 8)"}},
        methods={"fk": OSA.methods["fk"].replace(coef_variance=None)},
    )


def compare(trials: int = 256, rounds: int = 5) -> None:
    """The families take turns, against drift. C drifts too, so CPU time is the steadier ratio."""
    studies = {family: study_of(family) for family in OUTCOMES}
    studies[USERS] = studies["count"].vary("fk", likelihood=attacks)
    meters, short = {family: Meter() for family in studies}, {}
    for family, study in studies.items():  # which also compiles all that the timed trials need
        run = fkjax.simulate(study, trials=2 * trials, seed=1, workers=1)
        short[family] = run.summary["imprecise"].item()
    for _ in range(rounds):
        for family, study in studies.items():
            meters[family].run(fkjax.simulate, study, trials=trials, seed=1, workers=1)
    unit = meters["gaussian"]
    count = trials * rounds
    print(f"gaussian: {unit.cost / count:,.0f} C, or {1000 * unit.seconds / count:.1f} ms")
    for family, target in TARGETS.items():
        in_time, in_c = meters[family].seconds / unit.seconds, meters[family].cost / unit.cost
        print(
            f"{family}: {against(in_time, target, 'x')} in CPU time, and {in_c:.2f}x in C", end="; "
        )
        print(f"short of draws: {against(100 * short[family], 1, '%')}", flush=True)


def fit_large(path: Path) -> None:
    model = ["--treatment", "arm", "--spline", "age", "--spline", "sbp", "--spline", "delay"]
    outcomes = {
        "binary": ["dead_or_dependent", "--lower-is-better"],
        "survival": ["time", "--event", "event"],
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.read_csv(path)[::10].to_csv(tenth := Path(folder, "tenth.csv"), index=False)
        for family, outcome in outcomes.items():
            flags = [*model, "--family", family, "--outcome", *outcome]
            small, large = (
                command("fit", str(file), *flags, cache=folder) for file in (tenth, path)
            )
            print(
                f"{family}, with compiling:",
                against(large.seconds / small.seconds, 12, "x"),
                end="; ",
            )
            print(against(large.gigabytes, 1.5, " GB"), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    compare()
    if sys.argv[1:]:
        fit_large(Path(sys.argv[1]))
