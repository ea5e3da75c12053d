"""The default draws, and 1,000, against 8,000 on the same trials. Takes a folder to keep them."""

import sys
import warnings
from pathlib import Path

import pandas as pd

import fkjax

_CELLS = {"scenarios": ["1", "2", "4"], "methods": ["fk", "fk-bma-3"], "trials": 2000, "seed": 14}
_MEANS = ["accuracy", "exact_detection", "inclusive_detection"]


def main(folder: Path) -> None:
    right, fixed, default = (
        fkjax.simulate("osa", draws=draws, out=folder / str(draws or "default"), **_CELLS).trials
        for draws in (8000, 1000, None)
    )
    ending = ["result", "looks"]
    wrong = [(run[ending] != right[ending]).any(axis=1) * 100.0 for run in (fixed, default)]
    table = pd.DataFrame({"1,000, %": wrong[0], "default, %": wrong[1]})
    table = table.assign(excess=wrong[1] - wrong[0]).join(default[_MEANS] - right[_MEANS])
    print("Trials that end otherwise than with 8,000 draws, and the default's means less theirs:")
    for by in ([right["method"], right["scenario"]], right["method"]):
        cells = table.groupby(by)
        print(cells.mean().assign(excess_se=cells["excess"].sem()).round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    main(Path(sys.argv[1]))
