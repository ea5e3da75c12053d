"""Designing a trial: simulate it, calibrate it, and search among its variants."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from fkjax.engine.batch import Cell
from fkjax.engine.effort import DEFAULT_DRAWS
from fkjax.errors import warn
from fkjax.io.files import PathLike, write_frame, write_text
from fkjax.runs import calibration, hard_nulls, store
from fkjax.runs.calibration import Calibration, Threshold, Unreachable
from fkjax.runs.hardware import on_its_device
from fkjax.runs.runner import Placing, Runner, Workspace, choose
from fkjax.runs.search import Search, grid_points, mean_measures, varied
from fkjax.runs.simulation import AsNeeded, Simulation, cautions_of, write_tables
from fkjax.settings import require_share
from fkjax.study.files import fits_in_a_file, load_study, study_text
from fkjax.study.spec import Study, design_of
from fkjax.study.world import World
from fkjax.trial.design import efficacy_test, most_patients
from fkjax.workflows.progress import Display

_CONFIRMING = 1000  # trials of each scenario that is not null


@on_its_device
def simulate(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    trials: int = 1000,
    scenarios: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    device: str = "auto",
) -> Simulation:
    """Simulate `trials` trials of each scenario under each method.

    With `out`, the run is kept in that folder, with its tables and report; calling again resumes
    or extends it. Each analysis samples until more would hardly change what it finds, or is as
    precise as `draws` independent posterior draws. `device` is "cpu", "gpu" or "auto".
    """
    world, runner = _world(study), _runner(trials, seed, draws, device, workers, executor)
    methods = choose("method", methods, world.study.methods)
    scenarios, workspace = choose("scenario", scenarios, world.study.scenarios), Workspace(out)
    with workspace.held():
        runner = runner.as_begun(workspace.path / "run.json")
        wanted = {runner.cell(s, method): runner.trials for method in methods for s in scenarios}
        simulation = _run(runner, world, wanted, workspace.path, workspace, "Trials")
        if out is not None:
            from fkjax.report.simulation import write_report

            write_tables(simulation)
            write_report(workspace.path, simulation)
    for caution in cautions_of(simulation):
        warn(caution)
    return simulation


@on_its_device
def calibrate(
    study: Study | PathLike,
    *,
    method: str,
    type1: float | None = None,
    out: PathLike | None = None,
    trials: int = 10_000,
    seed: int = 0,
    draws: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    device: str = "auto",
) -> Calibration:
    """Find the efficacy threshold that holds the type I error at `type1` in every null scenario.

    `trials` trials of each null scenario choose it, and as many fresh ones confirm it. Without
    `type1`, the target is the design's. The threshold is then tried on some harder nulls.
    The other tests have no threshold to find, and their level is only confirmed.
    """
    world, runner = _world(study), _runner(trials, seed, draws, device, workers, executor)
    target, workspace = _target(world.study, method, type1), Workspace(out)
    with workspace.held() as folder:
        outputs = "study.toml", "summary.csv", "report.html"
        runner = _claim(folder, "calibration.json", outputs, world, method, runner)
        calibration.null_scenarios(world, method)
        world, threshold = _calibrated(runner, world, method, target, folder)
        fresh = runner.replace(seed=calibration.derived_seed(runner.seed, "confirmation"))
        wanted = {fresh.cell(s, method): min(trials, _CONFIRMING) for s in world.study.scenarios}
        wanted |= {fresh.cell(s, method): trials for s in calibration.null_scenarios(world, method)}
        place = _place(folder, "confirmation", world, fresh)
        simulation = _run(fresh, world, wanted, place, workspace, "Fresh trials")
        errors = calibration.confirmed_errors(simulation, method)
        efficacy = threshold.efficacy if threshold else ()
        hard = _try_hard_nulls(fresh, world, method, folder)
        result = Calibration(
            world.study, method, target, efficacy, errors, simulation, hard, threshold
        )
        if out is not None:
            from fkjax.report.simulation import write_report

            write_tables(simulation)
            write_frame(folder / "summary.csv", simulation.summary)
            _write_study(folder / "study.toml", world.study)
            write_report(folder, simulation, result)
    for caution in cautions_of(simulation):
        warn(caution)
    return result


@on_its_device
def search(
    study: Study | PathLike,
    *,
    method: str,
    grid: Mapping[str, Sequence[Any]],
    power: float | None = None,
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
    """Calibrate and simulate every combination of the settings in `grid`.

    A grid may vary any setting of the method's model or design, and `sample_size`, which moves
    all the looks in proportion. With `power`, the result names the smallest design to reach it.
    Only the posterior test needs null trials, and the others get none.
    """
    world, runner = _world(study), _runner(trials, seed, draws, device, workers, executor)
    target, points = _target(world.study, method, type1), grid_points(grid)
    power = None if power is None else require_share("power", power)
    variants = [varied(world.study, method, point) for point in points]
    sizes = [most_patients(design_of(variant, method)) for variant in variants]
    runner, workspace = runner.replace(room=max(sizes)), Workspace(out)
    nulls = runner.replace(trials=null_trials)
    if any(efficacy_test(design_of(variant, method)).has_threshold for variant in variants):
        calibration.allowed_errors(target, nulls.trials)

    rows, studies = [], list[Study | None]()
    with workspace.held() as folder:
        runner = _claim(folder, "search.json", ("search.csv", "study.toml"), world, method, runner)
        nulls = nulls.replace(draws=runner.draws)
        for number, (point, variant) in enumerate(zip(points, variants, strict=True)):
            row: dict[str, Any] = point | {"sample_size": sizes[number]}
            try:
                tuned, threshold = _calibrated(
                    nulls, world.with_study(variant), method, point.get("type1", target), folder
                )
            except Unreachable as problem:
                row |= {"efficacy": ""} | mean_measures(None)
                rows.append(row | {"problem": str(problem)})
                studies.append(None)
                continue
            names = [
                name for name in variant.scenarios if threshold or not tuned.is_null(name, method)
            ]
            wanted = {
                runner.cell(name, method): runner.trials for name in names or variant.scenarios
            }
            place = _place(folder, "design", tuned, runner)
            title = f"Design {number + 1} of {len(points)}"
            simulation = _run(runner, tuned, wanted, place, workspace, title)
            failed = simulation.summary["failed"].sum()
            row["efficacy"] = (
                ", ".join(f"{value:g}" for value in threshold.efficacy) if threshold else ""
            )
            row |= mean_measures(simulation)
            rows.append(row | {"problem": f"{failed} trials failed" * bool(failed)})
            studies.append(tuned.study)
        result = Search(pd.DataFrame(rows).rename_axis("design"), tuple(studies), power)
        if out is not None:
            _write_search(folder, result)
    return result


def _runner(
    trials: int, seed: int, draws: int | None, device: Any, workers: Any, executor: Any
) -> Runner:
    hardware = Placing(device=device, workers=workers, executor=executor).hardware()
    where: dict[str, Any] = {"hardware": hardware, "progress": Display(hardware)}
    draws = None if isinstance(draws, AsNeeded) else draws
    runner = Runner(trials=trials, seed=seed, draws=draws, **where)
    if (times := (runner.draws or 0) / DEFAULT_DRAWS) > 10:
        warn(f"Sampling so many draws takes about {times:.0f} times the usual time and memory.")
    return runner


def _world(study: Study | PathLike) -> World:
    world = World(load_study(study))
    world.check()
    return world


def _target(study: Study, method: str, type1: float | None) -> float:
    design = design_of(study, method)
    return design.type1 if type1 is None else design.replace(type1=type1).type1


def _run(
    runner: Runner,
    world: World,
    wanted: dict[Cell, int],
    folder: Path,
    keeper: Workspace | None,
    title: str,
) -> Simulation:
    with store.open_store(folder, world, runner.seed, runner.draws) as run:
        runner.fill(run, world, wanted, title)
        return Simulation(world, run, keeper)


def _calibrated(
    runner: Runner, world: World, method: str, target: float, folder: Path
) -> tuple[World, Threshold | None]:
    if not efficacy_test(design_of(world.study, method)).has_threshold:
        return world.with_study(world.study.vary(method, type1=target)), None
    unstopped = world.with_study(calibration.unstopped(world.study, method))
    # With no threshold yet, an analysis could not tell whether it needs more draws.
    seed = calibration.derived_seed(runner.seed, "calibration")
    runner = runner.replace(seed=seed, draws=runner.draws or DEFAULT_DRAWS)
    place, design = _place(folder, "paths", unstopped, runner), design_of(world.study, method)
    threshold = calibration.find_threshold(
        unstopped, method, design.efficacy, target, runner, place
    )
    study = world.study.vary(method, efficacy=list(threshold.efficacy), type1=target)
    return world.with_study(study), threshold


def _try_hard_nulls(runner: Runner, world: World, method: str, folder: Path) -> pd.DataFrame:
    hard = World(hard_nulls.hard_nulls(world, method, calibration.null_scenarios(world, method)[0]))
    trials = min(runner.trials, hard_nulls.TRIALS)
    wanted = {runner.cell(name, method): trials for name in hard.study.scenarios}
    place = _place(folder, "hard-nulls", hard, runner)
    errors = calibration.confirmed_errors(
        _run(runner, hard, wanted, place, None, "Hard nulls"), method
    )
    return errors.assign(holds=errors["lower"] <= design_of(world.study, method).type1)


def _place(folder: Path, purpose: str, world: World, runner: Runner) -> Path:
    """Runs are filed by what they hold, so that a change of plan reuses all that it can."""
    digest = store.digest(store.identity(world, runner.seed, runner.draws))
    return folder / f"{purpose}-{digest[:10]}"


def _claim(
    folder: Path, marker: str, outputs: tuple[str, ...], world: World, method: str, runner: Runner
) -> Runner:
    """Keep a folder for one study and method, so that no other's results are written over."""
    runner = runner.as_begun(folder / marker)
    identity = store.identity(world, runner.seed, runner.draws) | {"method": method}
    if not (folder / marker).exists():
        store.refuse_to_overwrite(folder, outputs)
        write_text(folder / marker, json.dumps({"format": store.FORMAT, "identity": identity}))
    store.require_same(folder, store.read_header(folder / marker)["identity"], identity)
    return runner


def _write_study(path: Path, study: Study) -> None:
    if fits_in_a_file(study):
        write_text(path, study_text(study, path.parent))
    else:
        warn(f"{path} was not written: a file cannot hold Python functions or a data frame.")


def _write_search(folder: Path, result: Search) -> None:
    write_frame(folder / "search.csv", result.table.reset_index())
    for stale in [*folder.glob("design-*.toml"), folder / "study.toml"]:
        stale.unlink(missing_ok=True)
    for number, study in enumerate(result.studies):
        if study is not None:
            _write_study(folder / f"design-{number}.toml", study)
    if result.smallest is not None:
        _write_study(folder / "study.toml", result.smallest)
