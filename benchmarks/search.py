"""A search over nine designs that differ only after the first posterior, against nine runs."""

import itertools
import time
import warnings
from typing import Any

import fkjax
from benchmarks.yardstick import against

_GRID = {"alpha": [0.1, 0.2, 0.3], "futility": [0.8, 0.9, 0.95]}
_DESIGNS = {"osa-certified": "certified", "osa-guaranteed": "guaranteed"}


def compare(name: str, method: str, trials: int = 64) -> float:
    """In CPU time, over the scenarios that a search runs. Two searches flank the runs."""
    study = fkjax.load_study(name)
    options: dict[str, Any] = {"scenarios": list("2345678"), "trials": trials, "workers": 1}

    def search() -> float:
        start = time.process_time()
        fkjax.search(study, method=method, grid=_GRID, **options)
        return time.process_time() - start

    search()  # compiles
    before, start = search(), time.process_time()
    for values in itertools.product(*_GRID.values()):
        fkjax.simulate(study.vary(method, **dict(zip(_GRID, values, strict=True))), **options)
    apart = time.process_time() - start
    return (before + search()) / 2 / apart


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for name, method in _DESIGNS.items():
        print(f"{name}:", against(compare(name, method), 0.5, "x"), flush=True)
