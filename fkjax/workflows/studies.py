"""Designing a trial: simulate it, and calibrate it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

import pandas as pd

from fkjax.errors import warn
from fkjax.io.files import PathLike, write_frame, write_text
from fkjax.io.folders import Outputs
from fkjax.processes.hardware import on_its_device
from fkjax.runs import calibration, hard_nulls
from fkjax.runs.calibration import Calibration
from fkjax.runs.runner import Runner, Workspace, choose
from fkjax.runs.simulation import Simulation, cautions_of, run_of, write_tables
from fkjax.study.calibrated import marked
from fkjax.study.spec import Study
from fkjax.study.world import World
from fkjax.workflows.running import (
    calibrated,
    checked_world,
    claim,
    place_for,
    runner_of,
    target_of,
    write_study,
)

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
    world, runner = checked_world(study), runner_of(trials, seed, draws, device, workers, executor)
    methods = choose("method", methods, world.study.methods)
    scenarios, workspace = choose("scenario", scenarios, world.study.scenarios), Workspace(out)
    with workspace.held():
        runner = runner.as_begun(workspace.path / "run.json")
        wanted = {runner.cell(s, method): runner.trials for method in methods for s in scenarios}
        store = runner.fill(workspace.path, world, wanted, "Trials")
        simulation = Simulation(world, store, workspace)
        if out is not None:
            from fkjax.report.simulation import simulation_report

            with store.outputs.rewritten() as new:
                write_tables(simulation, new)
                write_text(new / "report.html", simulation_report(workspace.path, simulation))
    warn(*cautions_of(simulation))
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
    world, runner = checked_world(study), runner_of(trials, seed, draws, device, workers, executor)
    target, workspace = target_of(world.study, method, type1), Workspace(out)
    with workspace.held() as folder:
        names = "study.toml", "summary.csv", "report.html"
        outputs, runner = claim(folder, "calibration", names, world, method, runner)
        nulls = calibration.null_scenarios(world, method)
        world, threshold = calibrated(runner, world, method, target, folder)
        fresh = runner.afresh("confirmation")
        wanted = {fresh.cell(s, method): min(trials, _CONFIRMING) for s in world.study.scenarios}
        wanted |= {fresh.cell(s, method): trials for s in nulls}
        place = place_for(folder, "confirmation", world, fresh)
        simulation = Simulation(world, fresh.fill(place, world, wanted, "Fresh trials"), workspace)
        errors = calibration.confirmed_errors(simulation, method)
        efficacy = threshold.efficacy if threshold else ()
        hard = _try_hard_nulls(fresh, world, method, folder)
        contradicted = threshold and (errors["lower"] > target).any()
        found = marked(world.study, method, calibrated=False) if contradicted else world.study
        result = Calibration(found, method, target, efficacy, errors, simulation, hard, threshold)
        if out is not None:
            _write_calibration(outputs, result)
    warn(*cautions_of(simulation))
    return result


def _write_calibration(outputs: Outputs, result: Calibration) -> None:
    from fkjax.report.simulation import simulation_report

    simulation = result.confirmation
    with run_of(simulation).store.outputs.rewritten() as new:
        write_tables(simulation, new)
    with outputs.rewritten() as new:
        write_frame(new / "summary.csv", simulation.summary)
        write_study(new / "study.toml", result.study, outputs.folder)
        write_text(new / "report.html", simulation_report(outputs.folder, simulation, result))


def _try_hard_nulls(runner: Runner, world: World, method: str, folder: Path) -> pd.DataFrame:
    hard = World(hard_nulls.hard_nulls(world, method, calibration.null_scenarios(world, method)[0]))
    trials = min(runner.trials, hard_nulls.TRIALS)
    wanted = {runner.cell(name, method): trials for name in hard.study.scenarios}
    place = place_for(folder, "hard-nulls", hard, runner)
    simulation = Simulation(hard, runner.fill(place, hard, wanted, "Hard nulls"))
    errors = calibration.confirmed_errors(simulation, method)
    return errors.assign(holds=errors["lower"] <= world.design(method).type1)
