"""`fkjax fit` as a whole process: against importing its libraries, and as patients grow."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import Run, command, python
from benchmarks.trials import data_set
from benchmarks.yardstick import against

_MODEL = "--outcome outcome --treatment treatment --spline hb --spline dhr --spline hb*dhr"


def fit(folder: str, patients: int) -> Run:
    path = Path(folder, f"{patients}.csv")
    if not path.exists():
        data_set("osa", "4", 0, patients).to_csv(path, index=False)
    return command("fit", path, *_MODEL.split(), cache=folder)


def main() -> None:
    ratios = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            imports = [python("-c", "import jax, numpyro, pandas", cache=folder) for _ in range(3)]
            seconds = np.median([run.seconds for run in imports])
            ratios.append([seconds, *(fit(folder, 500).seconds / seconds for _ in range(2))])
    seconds, first, later = np.median(ratios, axis=0)
    print(f"Importing takes {seconds:.2f} s. Against that, fitting 500 patients takes")
    print(f"the first time: {against(first, 6, 'x')}\nafter that: {against(later, 2.5, 'x')}")

    with tempfile.TemporaryDirectory() as folder:
        first_runs, (small, large) = ([fit(folder, n) for n in (10_000, 100_000)] for _ in range(2))
    print("100,000 patients against 10,000:", against(large.seconds / small.seconds, 10, "x"))
    peak = max(run.gigabytes for run in (*first_runs, large))
    print(f"They take {large.seconds:.1f} s and {against(peak, 2, ' GB')}")


if __name__ == "__main__":
    main()
