"""How large and how long the trials of a cell are, at each look and at their end."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from fkjax.engine.batch import Record
from fkjax.trial.decision import Action

END = "end"
POINTS = {"10": 0.1, "median": 0.5, "90": 0.9}
# With the stored array, and the digits that are kept.
FIGURES = {"n": ("enrolled", 6), "screened": ("screened", 4), "time": ("time", 3)}


class Spread:
    """Counts of rounded values, so that memory does not grow with the number of trials."""

    def __init__(self, timed: bool) -> None:
        self.timed = timed
        self.counts: dict[str, dict[str, Counter[float]]] = defaultdict(
            lambda: defaultdict(Counter)
        )

    def add(self, record: Record) -> None:
        last = np.arange(len(record["looks"])), record["looks"] - 1
        sound = record["action"][last] != Action.FAILED
        for name, (stored, digits) in FIGURES.items():
            by_look = {END: record[stored][last][sound]}
            for look, values in enumerate(record[stored].T, start=1):
                by_look[str(look)] = values[sound & (record["looks"] >= look)]
            for label, values in by_look.items():
                self.counts[label][name].update(float(f"{x:.{digits}g}") for x in values.tolist())

    def rows(self) -> Iterator[dict[str, Any]]:
        """Those of a look are over the trials that reach it."""
        trials = self.counts[END]["n"].total()
        for label in [*list(self.counts)[1:], END]:
            if not (reached := self.counts[label]["n"].total()):
                continue
            row = {"look": label, "reached": reached / trials}
            for name, counts in self.counts[label].items():
                values, weights = np.array(sorted(counts.items())).T
                points = np.quantile(
                    values, [*POINTS.values()], weights=weights, method="inverted_cdf"
                )
                points = points if self.timed or name != "time" else points * np.nan
                row |= {f"{name}_{point}": x for point, x in zip(POINTS, points, strict=True)}
            yield row
