"""The results of a run."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import warn
from fkjax.io.files import write_csv, write_frame
from fkjax.study import tables
from fkjax.study.engine import Cell
from fkjax.study.measures import Columns, Tally, binomial_limits, trial_columns
from fkjax.study.store import Store
from fkjax.study.world import World


class Simulation:
    """What `simulate` returns: every trial in the run's folder.

    `summary` has a row for each scenario and method, `stopping` one for each look and reason,
    `sizes` one for each sample size, and `trials` one for each trial.
    """

    def __init__(self, world: World, store: Store, workspace: Any = None) -> None:
        self.study, self.seed, self.draws = world.study, store.header["seed"], store.header["draws"]
        self._world, self._store, self._workspace = world, store, workspace
        tallies = []
        for cell in self._cells():
            tallies.append(tally := Tally(world, cell))
            for columns in self._columns(cell):
                tally.add(columns)
        tallies = [tally for tally in tallies if tally.trials]
        self.summary = pd.DataFrame([tally.summary() for tally in tallies])
        self.stopping = pd.DataFrame([row for tally in tallies for row in tally.stopping()])
        sizes = [row for tally in tallies for row in tally.size_distribution()]
        self.sizes = pd.DataFrame(sizes, columns=["scenario", "method", "n", "share", "share_se"])

    @cached_property
    def trials(self) -> pd.DataFrame:
        parts = [pd.DataFrame(part) for cell in self._cells() for part in self._columns(cell)]
        return pd.concat(parts, ignore_index=True)

    def __repr__(self) -> str:
        return (
            f"{tables.headline(self.study, self.summary).to_string(index=False)}\n{tables.LEGEND}"
        )

    def _repr_html_(self) -> str:
        table = tables.headline(self.study, self.summary).to_html(index=False, border=0)
        return f"{table}<p>{tables.LEGEND}</p>"

    def _cells(self) -> Iterator[Cell]:
        for scenario in self.study.scenarios:
            for method in self.study.methods:
                yield Cell(scenario, method, self.seed, self.draws)

    def _columns(self, cell: Cell) -> Iterator[Columns]:
        return (trial_columns(self._world, cell, record) for record in self._store.read(cell))

    def _write(self) -> None:
        for name in ("summary", "stopping", "sizes"):
            write_frame(self._store.folder / f"{name}.csv", getattr(self, name))
        parts = (part for cell in self._cells() for part in self._columns(cell))
        first = next(parts)
        lists = ([values.tolist() for values in part.values()] for part in chain([first], parts))
        rows = (row for columns in lists for row in zip(*columns, strict=True))
        write_csv(self._store.folder / "trials.csv", list(first), rows)

    def _cautions(self) -> Iterator[str]:
        row: Any
        for row in self.summary.itertuples():
            where, sound = (
                f"scenario {row.scenario!r}, method {row.method!r}",
                row.trials - row.failed,
            )
            target = self.study._design_of(row.method).type1
            if row.null and row.power > target:
                lower, upper = binomial_limits(round(row.power * sound), sound)
                advice = "Calibrate it before use." if lower > target else "More trials would tell."
                yield (
                    f"The type I error of {where} is {row.power:.3f} (95% interval {lower:.3f} to "
                    f"{upper:.3f}), above the target of {target:g}. {advice}"
                )
            if row.failed:
                yield (
                    f"{row.failed:,} of the {row.trials:,} trials of {where} failed: the numbers "
                    "were not finite, or no one could be found to enrol. They have no part in the "
                    "measures, which may be biased as a result."
                )
            if np.nan_to_num(row.imprecise) > 0.05:
                yield (
                    f"{row.imprecise:.0%} of the trials of {where} had an analysis less precise "
                    f"than {self.draws:,} independent draws. Are some variables nearly collinear?"
                )

    def _warn(self) -> None:
        for caution in self._cautions():
            warn(caution)
