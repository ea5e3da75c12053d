"""The results of a run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fkjax.engine.batch import Cell
from fkjax.io.files import write_csv, write_frame
from fkjax.runs import tables
from fkjax.runs.assurance import assurance
from fkjax.runs.measures import Columns, Tally, power_limits, trial_columns
from fkjax.runs.store import TABLES, Store
from fkjax.study.spec import design_of
from fkjax.study.world import World


@dataclass(frozen=True)
class Run:
    """A study's stored trials."""

    world: World
    store: Store
    workspace: Any = None  # keeps a temporary folder alive

    def cell(self, scenario: str, method: str) -> Cell:
        return Cell(scenario, method, self.store.header["seed"], self.store.header["draws"])

    def cells(self) -> list[Cell]:
        study = self.world.study
        return [self.cell(name, method) for name in study.scenarios for method in study.methods]

    def batches(self) -> Iterator[Columns]:
        for cell in self.cells():
            for record in self.store.read(cell):
                yield trial_columns(self.world, cell, record)


class Simulation:
    """What `simulate` returns: every trial in the run's folder.

    `summary` has a row for each scenario and method, `stopping` one for each look and reason,
    `sizes` one for each sample size, and `trials` one for each trial. With a menu, `claims` has one
    for each subgroup that is claimed or enrolled. `calendar` has the spread of size, screening and
    time by look. If scenarios have weights, `assurance` has a row for each method. `seed` and
    `draws` are as `simulate` takes them.
    """

    def __init__(self, world: World, store: Store, workspace: Any = None) -> None:
        self.study, self.seed = world.study, store.header["seed"]
        self.draws = store.header["draws"]
        self._run = run = Run(world, store, workspace)
        tallies = [Tally(world, cell, store.read(cell)) for cell in run.cells()]
        tallies = [tally for tally in tallies if tally.trials]
        self.summary = pd.DataFrame([tally.summary() for tally in tallies])
        self.stopping = pd.DataFrame([row for tally in tallies for row in tally.stopping()])
        sizes = [row for tally in tallies for row in tally.size_distribution()]
        self.sizes = pd.DataFrame(sizes, columns=["scenario", "method", "n", "share", "share_se"])
        self.claims = pd.DataFrame([row for tally in tallies for row in tally.claims()])
        spreads = [tally.names | row for tally in tallies for row in tally.spread.rows()]
        self.calendar, self.assurance = pd.DataFrame(spreads), assurance(self.study, self.summary)

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A row for each trial."""
        return pd.concat(map(pd.DataFrame, self._run.batches()), ignore_index=True)

    def __repr__(self) -> str:
        shown = (table.to_string(index=False) for table in self._shown())
        return "\n\n".join(shown) + f"\n{tables.LEGEND}"

    def _repr_html_(self) -> str:
        shown = (table.to_html(index=False, border=0) for table in self._shown())
        return f"{''.join(shown)}<p>{tables.LEGEND}</p>"

    def _shown(self) -> list[pd.DataFrame]:
        found = [tables.headline(self.study, self.summary), tables.assurance(self.assurance)]
        if self.summary["duration"].notna().any():
            found.insert(1, tables.calendar(self.calendar, True, self._run.world.naming.time))
        return [table for table in found if not table.empty]


def run_of(simulation: Simulation) -> Run:
    return simulation._run  # noqa: SLF001


def usual_claims(simulation: Simulation) -> dict[tuple[str, str], tuple[str, float]]:
    """By scenario and method: who is claimed most often, in words, and in what share of trials."""
    if (claims := simulation.claims).empty:
        return {}
    rows: Any = claims[claims["claimed"] > 0].drop_duplicates(["scenario", "method"]).itertuples()
    who = run_of(simulation).world.who
    return {(row.scenario, row.method): (who(row.subgroup), row.claimed) for row in rows}


def write_tables(simulation: Simulation, folder: Path) -> None:
    run = run_of(simulation)
    for name in TABLES:
        if len((table := getattr(simulation, name)).columns):
            write_frame(folder / f"{name}.csv", table)
    parts = run.batches()
    first = next(parts)
    lists = ([values.tolist() for values in part.values()] for part in chain([first], parts))
    rows = (row for columns in lists for row in zip(*columns, strict=True))
    write_csv(folder / "trials.csv", list(first), rows)


def cautions_of(simulation: Simulation) -> Iterator[str]:
    run = run_of(simulation)
    for method in simulation.summary["method"].unique():
        if outdated := run.store.outdated(run.world, method):
            yield (
                f"Method {method!r} was simulated with {outdated}, which has since been mended. "
                "Boundaries, replays and real looks are today's, so simulate it again in another "
                "folder."
            )
        for caution in run.world.words(method).simulation_cautions():
            yield f"Method {method!r} {caution}"
    row: Any
    for row in simulation.summary.itertuples():
        where = f"scenario {row.scenario!r}, method {row.method!r}"
        design = design_of(simulation.study, row.method)
        if row.null and row.power > design.type1:
            lower, upper = power_limits(row)
            words = run.world.words(row.method)
            if advice := words.above_level if lower > design.type1 else words.near_level:
                yield (
                    f"The type I error of {where} is {row.power:.3f} (95% interval {lower:.3f} to "
                    f"{upper:.3f}), above the target of {design.type1:g}. {advice}"
                )
        if np.nan_to_num(row.short_of_events) > 0:
            yield (
                f"{row.short_of_events:.1%} of the trials of {where} could never reach a look's "
                "events. They ended with those that they had, and are counted. Enrol more patients."
            )
        if row.failed:
            yield (
                f"{row.failed:,} of the {row.trials:,} trials of {where} failed: the numbers "
                "were not finite, or no one could be found to enrol. They have no part in the "
                "measures, which may be biased as a result."
            )
        if np.nan_to_num(row.imprecise) > 0.05:
            yield (
                f"{row.imprecise:.0%} of the trials of {where} had an analysis that fell short of "
                "the effective draws that it needed. Are some variables nearly collinear?"
            )
