"""`fkjax fit --certify` on 500 patients, as the biomarkers grow from 2 to 100.

The data are those of `tests.posterior.crowd`, where the first biomarker's effect is a step. With
the argument `inclusion`, a fit of 30 is held against a long run that factorises every column.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import fkjax
from benchmarks.processes import Run, command
from benchmarks.yardstick import against
from tests.posterior import crowd

_TARGETS = {"gaussian": 3, "binary": 5}


def patients(family: str, biomarkers: int) -> pd.DataFrame:
    data = crowd.trial(family, "step", np.random.default_rng(0), biomarkers=max(biomarkers, 30))
    names = [f"u{k + 1}" for k in range(biomarkers)]
    return pd.DataFrame(data.x[:, :biomarkers], columns=names).assign(t=data.arm, y=data.outcome)


def fit(folder: str, family: str, biomarkers: int) -> Run:
    """The second run, as the first compiles."""
    patients(family, biomarkers).to_csv(path := Path(folder, "trial.csv"), index=False)
    flags = ["--outcome=y", "--treatment=t", f"--family={family}", "--higher-is-better"]
    flags += [f"--spline=u{k + 1}" for k in range(biomarkers)]
    return [command("fit", path, *flags, "--certify", cache=folder) for _ in range(2)][1]


def growth() -> None:
    for family, target in _TARGETS.items():
        with tempfile.TemporaryDirectory() as folder:
            runs = {count: fit(folder, family, count) for count in (2, 10, 30, 100)}
        for count, run in runs.items():
            print(f"{family}, {count} biomarkers: {run.seconds:.1f} s, {run.gigabytes:.2f} GB")
        print("  30 against 2:", against(runs[30].seconds / runs[2].seconds, target, "x"))
        for name, many, few in zip(Run._fields, runs[100], runs[10], strict=True):
            print(f"  100 against 10, in {name}:", against(many / few, 100, "x"), flush=True)


def inclusion() -> None:
    """Each side's Monte Carlo error is from the spread of its fits, which have their own seeds."""
    for family in _TARGETS:
        options: dict[str, Any] = {"outcome": "y", "treatment": "t", "lower_is_better": False}
        options |= crowd.MODEL | {"data": patients(family, 30), "family": family}
        ours = np.array([fkjax.fit(**options, seed=k).inclusion for k in range(8)])
        with mock.patch("fkjax.posterior.cost.FIRST_ROOM", 0):
            full = np.array([fkjax.fit(**options, seed=k).inclusion for k in range(8, 12)])
        gaps = ours.mean(axis=0) - full.mean(axis=0)
        errors = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in (ours, full)))
        z = gaps[errors > 0] / errors[errors > 0]
        print(f"{family}: the largest gap is {abs(gaps).max():.4f}. In standard errors, the gaps")
        print(f"have a root mean square of {np.mean(z**2) ** 0.5:.2f}.", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    inclusion() if sys.argv[1:] == ["inclusion"] else growth()
