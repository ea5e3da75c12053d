"""`fkjax fit --certify` on 500 patients, as the biomarkers grow from 2 to 100.

The data are those of `tests.posterior.crowd`, where the first biomarker's effect is a step. Given
a family, a fit of 30 is held against a long run that factorises every column.
The binary one needs no surrogate either, as it draws Pólya-gamma variables.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import fkjax
from benchmarks.processes import Run, command
from benchmarks.yardstick import against
from fkjax.analyses.posterior import fit_of
from fkjax.posterior import cost
from fkjax.posterior.record import Fit
from tests.posterior import crowd, polya_gamma

_TARGETS = {"gaussian": 3, "binary": 5}
_LONG, _WARMUP = 8000, 500  # sweeps in each of four chains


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


def inclusion(family: str) -> None:
    def fitted(draws: int) -> Fit:
        roles: dict[str, Any] = {"outcome": "y", "treatment": "t", "lower_is_better": False}
        return fit_of(
            fkjax.fit(patients(family, 30), family=family, draws=draws, **roles, **crowd.MODEL)
        )

    def batches(included: np.ndarray) -> np.ndarray:
        """The terms' inclusion in each fifth of each chain, whose spread gives the error."""
        return included.reshape(20, included.shape[1] // 5, -1).mean(axis=1)

    fit = fitted(4000)
    if family == "binary":
        chain = partial(polya_gamma.included, fit.analyst, fit.data.patients)
        long = np.array([chain(seed, _WARMUP + _LONG)[_WARMUP:] for seed in range(4)])
    else:
        with mock.patch.object(cost, "FIRST_ROOM", 0):
            long = fitted(_LONG).draws.included
    ours, full = batches(fit.draws.included), batches(long)
    gaps = ours.mean(axis=0) - full.mean(axis=0)
    errors = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in (ours, full)))
    z = gaps[errors > 0] / errors[errors > 0]
    print(f"The largest of {len(gaps)} gaps is {abs(gaps).max():.4f}. In standard errors, it is")
    print(f"{abs(z).max():.1f}, and their root mean square is {np.mean(z**2) ** 0.5:.2f}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    inclusion(sys.argv[1]) if sys.argv[1:] else growth()
