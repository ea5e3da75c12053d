"""Reducing two million long-format rows to patients, against reading them."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fkjax
from fkjax.data.reader import Request, checked_data
from fkjax.tables.options import Selection
from fkjax.tables.patients import read_patients
from fkjax.tables.table import read_table

PATIENTS, VISITS = 100_000, 20
MODEL = fkjax.Model(splines=["AGE"])


def long_format() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    patients = {
        "USUBJID": [f"01-{number:06}" for number in range(PATIENTS)],
        "TRTP": rng.choice(["Drug", "Placebo"], PATIENTS),
        "AGE": rng.integers(18, 90, PATIENTS),
    }
    rows = pd.DataFrame(patients).merge(pd.DataFrame({"AVISITN": range(VISITS)}), how="cross")
    values = rng.normal(size=len(rows)).round(3)
    return rows.assign(AVAL=values, FINAL=np.where(rows["AVISITN"] == VISITS - 1, values, np.nan))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    ways = {
        "choosing a visit": ("AVAL", Selection(id="USUBJID", where={"AVISITN": VISITS - 1})),
        "joining every row": ("FINAL", Selection(id="USUBJID")),
    }
    with tempfile.TemporaryDirectory() as folder:
        long_format().to_csv(Path(folder, "long.csv"), index=False)
        long_format().to_parquet(Path(folder, "long.parquet"))
        for path in sorted(Path(folder).iterdir()):
            for way, (outcome, selection) in ways.items():
                start = time.perf_counter()
                table = read_table(path)
                read = time.perf_counter()
                patients = read_patients(table, selection)
                request = Request(
                    outcome=outcome, treatment="TRTP", treated="Drug", **dict(selection)
                )
                for name in request.names(MODEL):
                    patients[name]
                reduced = time.perf_counter()
                assert len(checked_data(patients, MODEL, request).x) == PATIENTS
                reading, checked = read - start, time.perf_counter() - read
                print(
                    f"{path.suffix}, {way}: reading {reading:.2f} s; reducing "
                    f"{(reduced - read) / reading:.2f}x; with coding and checks "
                    f"{checked / reading:.2f}x"
                )
