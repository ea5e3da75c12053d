"""Forecasts, re-estimation and sizing, against what is known of them.

The argument is `reestimation`, `level`, `calibration` or `sizing`. `level` has a normal
approximation for the posterior, on which the level does not rest.
"""

import sys
import tempfile
import warnings
from importlib import resources
from itertools import product

import fkjax
from tests.engine import planning

TRIALS = 10_000
STAGEWISE = "subgroups", "randomisation"


def reestimation() -> None:
    print("rpact:", planning.REESTIMATED)
    for test, times in (("subgroups", 1), ("randomisation", 1), ("subgroups", 10)):
        run = fkjax.simulate(planning.reestimating(test, times), trials=TRIALS, seed=23, workers=1)
        sizes = (run.summary["expected_n"] / times).round(1).tolist()
        print(
            f"{test}, {times} times the patients:", run.summary["power"].tolist(), sizes, flush=True
        )


def level() -> None:
    for family, test in product(("gaussian", "survival"), STAGEWISE):
        found = planning.endings(planning.everything(family, test, 0.025), TRIALS)
        print(f"{family}, {test}:", ", ".join(f"{k} {x:.4f}" for k, x in found.items()), flush=True)


def calibration() -> None:
    cells = [(family, "subgroups", "cutoff") for family in ("gaussian", "binary", "survival")]
    cells += [("gaussian", "subgroups", "fk")]
    cells += product(["gaussian"], ["randomisation", "posterior"], ["cutoff", "fk"])
    cells += [("survival", "randomisation", "cutoff")]
    for cell in cells:
        run = fkjax.simulate(planning.from_the_prior(*cell), trials=TRIALS, seed=23, workers=1)
        found = planning.calibration(run.trials).values()
        print(*cell, *("{:.3f} got {:.3f} of {:,};".format(*each) for each in found), flush=True)


def sizing() -> None:
    starter = resources.files("fkjax") / "study" / "bundled" / "starters" / "gaussian.toml"
    with tempfile.TemporaryDirectory() as folder:
        found = fkjax.search(str(starter), method="fk", power=0.9, out=folder)
    print(found)
    confirming = found.confirmation["trials"].iloc[-1]
    print(f"Trials, in confirming runs: {found.table['trials'].sum() / confirming:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    {each.__name__: each for each in (reestimation, level, calibration, sizing)}[sys.argv[1]]()
