"""Searching for a design: among the points of a grid, or among all sizes."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.io.files import PathLike, write_frame
from fkjax.runs import calibration, contest
from fkjax.runs.calibration import Unreachable, derived_seed
from fkjax.runs.hardware import on_its_device
from fkjax.runs.normal_theory import starting_size
from fkjax.runs.runner import Runner, Workspace, choose
from fkjax.runs.search import Search, grid_points, mean_measures, size_limits, varied
from fkjax.settings import require_share
from fkjax.study.spec import Study, design_of
from fkjax.study.world import World
from fkjax.trial.design import efficacy_test, most_patients
from fkjax.workflows.running import (
    calibrated,
    checked_world,
    claim,
    filled,
    place_for,
    runner_of,
    target_of,
    write_study,
)

Row = dict[str, Any]


@on_its_device
def search(
    study: Study | PathLike,
    *,
    method: str,
    grid: Mapping[str, Sequence[Any]] | None = None,
    power: float | None = None,
    scenarios: Sequence[str] | None = None,
    type1: float | None = None,
    out: PathLike | None = None,
    trials: int = 500,
    null_trials: int = 4000,
    seed: int = 0,
    draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    device: str = "auto",
) -> Search:
    """Find the smallest design that has a mean `power` over the `scenarios`, or compare a `grid`.

    A grid may vary any setting of the method's model or design, and `sample_size`, which moves
    all the looks in proportion. Without one, the size alone is sought. Each design gets `trials`
    trials of each scenario, and close contenders up to four times as many, as does the run on a
    fresh seed that confirms the winner. Only the posterior test needs `null_trials`.
    """
    world, runner = checked_world(study), runner_of(trials, seed, draws, device, workers, executor)
    target = target_of(world.study, method, type1)
    power = None if power is None else require_share("power", power)
    if grid is None and power is None:
        raise InputError("give the power to reach (power= / --power), or a grid (grid= / --vary).")
    points, names = (
        [{}] if grid is None else grid_points(grid),
        choose("scenario", scenarios, world.study.scenarios),
    )
    if power and all(world.is_null(name, method) for name in names):
        raise InputError("no one benefits in these scenarios, so no design has any power in them.")
    designs = [design_of(varied(world.study, method, point), method) for point in points]
    if any(efficacy_test(design).has_threshold for design in designs):
        calibration.allowed_errors(target, runner.replace(trials=null_trials).trials)

    workspace, room = Workspace(out), 0 if grid is None else max(map(most_patients, designs))
    with workspace.held() as folder:
        runner = claim(folder, "search.json", ("search.csv", "study.toml"), world, method, runner)
        bench = _Bench(
            world, method, names, target, runner.replace(room=room), null_trials, workspace
        )
        if grid is None and power:
            _size(bench, power)
        else:
            _compare(bench, points, power)
        fresh = pd.DataFrame.from_dict(bench.fresh, "index").rename_axis("design")
        result = Search(
            bench.table, tuple(bench.studies.values()), power, fresh if len(fresh) else None
        )
        if out is not None:
            _write(folder, result)
    return result


@dataclass
class _Bench:
    """The designs that have been tried, by their numbers."""

    world: World
    method: str
    scenarios: list[str]
    type1: float
    runner: Runner
    null_trials: int
    workspace: Workspace
    rows: dict[int, Row] = field(default_factory=dict)
    studies: dict[int, Study | None] = field(default_factory=dict)
    fresh: dict[int, Row] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.rows, "index").rename_axis("design")

    def add(self, number: int, point: Row, times: int = 1, purpose: str = "") -> None:
        self.rows[number], self.studies[number] = self.measure(number, point, times, purpose)

    def confirm(self, number: int, row: Row, power: float) -> bool:
        figures = {name: row[name] for name in ("trials", "power", "power_se")}
        self.fresh[number] = figures | {"confirmed": bool(contest.may_reach(row, power))}
        return bool(self.fresh[number]["confirmed"])

    def measure(
        self, number: int, point: Row, times: int, purpose: str
    ) -> tuple[Row, Study | None]:
        """With so many `times` the trials, and a seed of their own if they have a `purpose`."""
        method, folder, runner = self.method, self.workspace.path, self.runner
        world = self.world.with_study(varied(self.world.study, method, point))
        size = most_patients(design_of(world.study, method))
        row, nulls = point | {"sample_size": size}, runner.replace(trials=self.null_trials)
        try:
            world, threshold = calibrated(
                nulls, world, method, point.get("type1", self.type1), folder
            )
        except Unreachable as problem:
            row |= {"efficacy": ""} | mean_measures(world.study, None)
            return row | {"problem": str(problem), "trials": 0}, None
        runner = runner.replace(seed=derived_seed(runner.seed, purpose)) if purpose else runner
        names = [name for name in self.scenarios if not world.is_null(name, method)]
        names = self.scenarios if (threshold and not purpose) or not names else names
        wanted = {runner.cell(name, method): times * runner.trials for name in names}
        place, title = place_for(folder, "design", world, runner), f"Design {number}"
        summary = filled(runner, world, wanted, place, self.workspace, title).summary
        summary = summary[summary["scenario"].isin(names)]
        row["efficacy"] = ", ".join(f"{x:g}" for x in threshold.efficacy) if threshold else ""
        row |= mean_measures(world.study, summary)
        row["problem"] = f"{summary['failed'].sum()} trials failed" * bool(summary["failed"].any())
        return row | {"trials": int(summary["trials"].min())}, world.study


def _compare(bench: _Bench, points: list[Row], power: float | None) -> None:
    for number, point in enumerate(points):
        bench.add(number, point)
    if power is None:
        return
    most, times = contest.CONFIRMING, dict.fromkeys(range(len(points)), 1)
    while close := [k for k in contest.contenders(bench.table, power) if times[k] < most]:
        for number in close:
            times[number] *= 2
            bench.add(number, points[number], times[number])
    table = bench.table
    for number in contest.ranked(table[table["power"] >= power]).index:
        if bench.confirm(
            number, bench.measure(number, points[number], most, "confirmation")[0], power
        ):
            return


def _size(bench: _Bench, power: float) -> None:
    """A size that fresh trials contradict is corrected once, by those trials too."""
    world, method = bench.world, bench.method
    design, names = (
        design_of(world.study, method),
        [n for n in bench.scenarios if not world.is_null(n, method)],
    )
    start = starting_size(world, method, names, power).size / design.looks[-1]
    start = most_patients(design) * (start if np.isfinite(start) else 1)
    sizes = contest.sizes_to_try(start, size_limits(design, start), power, lambda: bench.table)
    schedule = *contest.ROUNDS, contest.CONFIRMING, contest.CONFIRMING
    for number, (times, size) in enumerate(zip(schedule, sizes, strict=False)):
        bench.add(number, {"sample_size": size}, times, f"size {number}")
        if number >= len(contest.ROUNDS) and bench.confirm(number, bench.rows[number], power):
            return


def _write(folder: Path, result: Search) -> None:
    write_frame(folder / "search.csv", result.table.reset_index())
    for stale in [*folder.glob("design-*.toml"), folder / "study.toml"]:
        stale.unlink(missing_ok=True)
    for number, study in enumerate(result.studies):
        if study is not None:
            write_study(folder / f"design-{number}.toml", study)
    if result.smallest is not None:
        write_study(folder / "study.toml", result.smallest)
