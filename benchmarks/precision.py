"""The default draws against 8,000 on the same trials.

The arguments are a folder to keep them in, one of `_CELLS`, and the trials of each cell.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import fkjax
from benchmarks import rpact
from tests.engine import menus

_CELLS: dict[str, dict[str, Any]] = {
    "osa": {"scenarios": ["1", "2", "4"], "methods": ["fk", "fk-bma-3"]},
    "osa-certified": {},
    "pd-l1": {"study": menus.pdl1()},
    "times": {"study": rpact.studies()["times"]},
}
_MEANS = ["efficacy", "accuracy", "utility", "exact_detection", "inclusive_detection"]


def main(folder: Path, study: str, trials: int) -> None:
    options = {"study": study} | _CELLS[study] | {"trials": trials, "seed": 14}
    right, default = (
        fkjax.simulate(draws=draws, out=folder / name, **options).trials
        for draws, name in ((8000, f"{study}-8000"), (None, study))
    )
    ending, means = ["result", "looks"], [name for name in _MEANS if name in right]
    table = default[means] - right[means]
    table["otherwise, %"] = (default[ending] != right[ending]).any(axis=1) * 100.0
    print("The default's means less those with 8,000 draws, and the trials that end otherwise:")
    for by in ([right["method"], right["scenario"]], right["method"]):
        print(table.groupby(by).agg(["mean", "sem"]).dropna(axis=1, how="all").round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
