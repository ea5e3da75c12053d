"""Searching for a design: among the points of a grid, or among all sizes."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkjax.engine.batch import Cell
from fkjax.errors import InputError
from fkjax.io.files import PathLike, write_frame
from fkjax.io.folders import Outputs
from fkjax.processes.hardware import on_its_device
from fkjax.runs import calibration, contest
from fkjax.runs.calibration import Unreachable
from fkjax.runs.normal_theory import starting_size
from fkjax.runs.runner import TOGETHER, Runner, Workspace, choose
from fkjax.runs.search import (
    Search,
    grid_points,
    mean_measures,
    size_limits,
    varied,
    with_one_size,
    with_sizing,
)
from fkjax.runs.simulation import Simulation
from fkjax.runs.store import Store
from fkjax.settings import require_share
from fkjax.study.spec import Study, design_of
from fkjax.study.world import World
from fkjax.trial.design import efficacy_test, most_patients
from fkjax.workflows.running import (
    calibrated,
    checked_world,
    claim,
    place_for,
    runner_of,
    target_of,
    write_study,
)

Row = dict[str, Any]
_DESIGN = "design-{}.toml"
_SIZING = *contest.ROUNDS, contest.CONFIRMING, contest.CONFIRMING  # the trials' multiples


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
    points = [{}] if grid is None else grid_points(grid)
    names = choose("scenario", scenarios, world.study.scenarios)
    not_null = [name for name in names if not world.is_null(name, method)]
    if power and not not_null:
        gains = world.direction.gains(world.design(method).efficacy_margin)
        raise InputError(f"no one {gains} in these scenarios, so no design has any power in them.")
    designs = [design_of(varied(world.study, method, point), method) for point in points]
    if not all(efficacy_test(design).holds_level for design in designs):
        calibration.allowed_errors(target, runner.replace(trials=null_trials).trials)

    workspace, room = Workspace(out), 0 if grid is None else max(map(most_patients, designs))
    with workspace.held() as folder:
        numbers = range(len(_SIZING if grid is None else points))
        written = ["search.csv", *["study.toml"] * bool(power), *map(_DESIGN.format, numbers)]
        outputs, runner = claim(folder, "search", written, world, method, runner)
        bench = _Bench(
            world, method, names, target, runner.replace(room=room), null_trials, workspace
        )
        if grid is None and power:
            _size(bench, not_null, power)
        else:
            _compare(bench, points, power)
        fresh = pd.DataFrame.from_dict(bench.fresh, "index").rename_axis("design")
        studies = (x and with_one_size(x, world.study, method) for x in bench.studies.values())
        result = Search(bench.table, tuple(studies), power, fresh if len(fresh) else None)
        if power:
            result = with_sizing(result, method, not_null)
        if out is not None:
            _write(outputs, result)
    return result


class _Entrant(NamedTuple):
    """A design that is ready for its trials."""

    world: World
    efficacy: str
    wanted: dict[Cell, int]
    folder: Path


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

    def add(self, points: dict[int, Row], times: int = 1, purpose: str = "") -> None:
        for number, found in self.measure(points, times, purpose):
            self.rows[number], self.studies[number] = found

    def confirm(self, number: int, row: Row, power: float) -> bool:
        figures = {name: row[name] for name in ("trials", "power", "power_se")}
        self.fresh[number] = figures | {"confirmed": bool(contest.may_reach(row, power))}
        return bool(self.fresh[number]["confirmed"])

    def measure(
        self, points: dict[int, Row], times: int, purpose: str
    ) -> Iterator[tuple[int, tuple[Row, Study | None]]]:
        """With so many `times` the trials, and a seed of their own if they have a `purpose`."""
        runner = self.runner.afresh(purpose) if purpose else self.runner
        numbers = list(points)
        for some in (numbers[k : k + TOGETHER] for k in range(0, len(numbers), TOGETHER)):
            entrants = {k: self._enter(points[k], runner, times, bool(purpose)) for k in some}
            ready = [each for each in entrants.values() if isinstance(each, _Entrant)]
            title = f"Design {some[0]}" if len(some) == 1 else f"{len(some)} designs"
            runner.fill_together(self.method, {x.folder: (x.world, x.wanted) for x in ready}, title)
            yield from ((k, self._judge(points[k], entrants[k])) for k in some)

    def _enter(self, point: Row, runner: Runner, times: int, fresh: bool) -> _Entrant | Unreachable:
        method, folder = self.method, self.workspace.path
        world = self.world.with_study(varied(self.world.study, method, point))
        world.test(method)  # here, so that a refusal names the method and no worker plans again
        nulls, type1 = self.runner.replace(trials=self.null_trials), point.get("type1", self.type1)
        try:
            world, threshold = calibrated(nulls, world, method, type1, folder)
        except Unreachable as problem:
            return problem
        names = [name for name in self.scenarios if not world.is_null(name, method)]
        names = self.scenarios if (threshold and not fresh) or not names else names
        wanted = {runner.cell(name, method): times * runner.trials for name in names}
        efficacy = ", ".join(f"{x:g}" for x in threshold.efficacy) if threshold else ""
        return _Entrant(world, efficacy, wanted, place_for(folder, "design", world, runner))

    def _judge(self, point: Row, entrant: _Entrant | Unreachable) -> tuple[Row, Study | None]:
        study = varied(self.world.study, self.method, point)
        row = point | {"sample_size": most_patients(design_of(study, self.method))}
        if isinstance(entrant, Unreachable):
            row |= {"efficacy": ""} | mean_measures(study, None)
            return row | {"problem": str(entrant), "trials": 0}, None
        world, row["efficacy"], wanted, folder = entrant
        summary = Simulation(world, Store(folder)).summary
        summary = summary[summary["scenario"].isin([cell.scenario for cell in wanted])]
        row |= mean_measures(study, summary)
        row["problem"] = f"{summary['failed'].sum()} trials failed" * bool(summary["failed"].any())
        return row | {"trials": int(summary["trials"].min())}, world.study


def _compare(bench: _Bench, points: list[Row], power: float | None) -> None:
    bench.add(dict(enumerate(points)))
    if power is None:
        return
    most, times = contest.CONFIRMING, dict.fromkeys(range(len(points)), 1)
    while close := [k for k in contest.contenders(bench.table, power) if times[k] < most]:
        times |= {number: 2 * times[number] for number in close}
        for each in sorted({times[number] for number in close}):
            bench.add({number: points[number] for number in close if times[number] == each}, each)
    table = bench.table
    for number in contest.ranked(table[table["power"] >= power]).index:
        ((_, (fresh, _)),) = bench.measure({number: points[number]}, most, "confirmation")
        if bench.confirm(number, fresh, power):
            return


def _size(bench: _Bench, scenarios: list[str], power: float) -> None:
    """A size that fresh trials contradict is corrected once, by those trials too."""
    world, method = bench.world, bench.method
    design = world.design(method)
    start = starting_size(world, method, scenarios, power).size / design.looks[-1]
    start = most_patients(design) * (start if np.isfinite(start) else 1)
    sizes = contest.sizes_to_try(start, size_limits(design, start), power, lambda: bench.table)
    for number, (times, size) in enumerate(zip(_SIZING, sizes, strict=False)):
        bench.add({number: {"sample_size": size}}, times, f"size {number}")
        if number >= len(contest.ROUNDS) and bench.confirm(number, bench.rows[number], power):
            return


def _write(outputs: Outputs, result: Search) -> None:
    studies = {_DESIGN.format(number): study for number, study in enumerate(result.studies)}
    with outputs.rewritten() as new:
        write_frame(new / "search.csv", result.table.reset_index())
        for name, study in (studies | {"study.toml": result.smallest}).items():
            if study is not None:
                write_study(new / name, study, outputs.folder)
