"""Reading ten times the patients, in each form that must first be expanded, parsed or joined."""

import json
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fkjax
from fkjax.data.reader import Request, checked_data
from fkjax.families.family import SURVIVAL

USUAL, MODEL = 2000, fkjax.Model(splines=["x"])
ROLES: dict[str, Any] = {
    "outcome": "stop",
    "treatment": "arm",
    "event": "event",
    "family": SURVIVAL,
}


def forms(n: int, folder: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    plain = pd.DataFrame({"id": range(n), "x": rng.random(n), "stop": rng.integers(2, 900, n)})
    plain[["arm", "event"]] = rng.integers(2, size=(n, 2))
    yield "Counts", plain[:200].assign(n=n // 200), {"count": "n"}
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D")
    dates = {"start": start, "stop": start + pd.to_timedelta(plain["stop"], "D")}
    yield "Dates", plain.assign(**dates).astype(dict.fromkeys(dates, str)), {"start": "start"}
    rows = pd.concat([plain.assign(start=0, stop=1, event=0), plain.assign(start=1)])
    yield "Start and stop rows", rows, {"start": "start", "id": "id"}
    header = {"datasetJSONVersion": "1.1.0", "columns": [{"name": name} for name in plain]}
    (path := folder / f"{n}.json").write_text(
        json.dumps(header | {"rows": plain.to_numpy().tolist()})
    )
    yield "Dataset-JSON", path, {}


def cost(source: Any, options: dict[str, Any]) -> np.ndarray:
    """Seconds, and bytes at the peak."""

    def read() -> float:
        request, start = Request(**ROLES, **options), time.process_time()
        checked_data(request.table_of(source, request.names(MODEL)), MODEL, request)
        return time.process_time() - start

    seconds = min(read() for _ in range(3))
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    with tempfile.TemporaryDirectory() as folder:
        sizes = (forms(n, Path(folder)) for n in (USUAL, 10 * USUAL))
        for (name, *small), (_, *large) in zip(*sizes, strict=True):
            times, memory = cost(*large) / cost(*small)
            print(f"{name}: {times:.1f}x the time, and {memory:.1f}x the memory")
