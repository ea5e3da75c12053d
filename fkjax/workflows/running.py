"""The steps that `simulate`, `calibrate` and `search` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fkjax.engine.effort import DEFAULT_DRAWS
from fkjax.errors import warn
from fkjax.io.files import PathLike, write_text
from fkjax.io.folders import Outputs
from fkjax.processes.hardware import choose_hardware
from fkjax.runs import calibration, store
from fkjax.runs.calibration import Threshold
from fkjax.runs.runner import Runner
from fkjax.runtime.progress import Display
from fkjax.study.calibrated import marked
from fkjax.study.files import fits_in_a_file, load_study, study_text
from fkjax.study.spec import Study, design_of
from fkjax.study.world import World
from fkjax.trial.design import efficacy_test


def runner_of(
    trials: int, seed: int, draws: int | None, device: Any, workers: Any, executor: Any
) -> Runner:
    hardware = choose_hardware(device, workers, executor)
    where: dict[str, Any] = {"hardware": hardware, "progress": Display(hardware)}
    runner = Runner(trials=trials, seed=seed, draws=draws, **where)
    if (times := (runner.draws or 0) / DEFAULT_DRAWS) > 10:
        warn(f"Sampling so many draws takes about {times:.0f} times the usual time and memory.")
    return runner


def checked_world(study: Study | PathLike) -> World:
    world = World(load_study(study))
    world.check()
    return world


def target_of(study: Study, method: str, type1: float | None) -> float:
    design = design_of(study, method)
    return design.type1 if type1 is None else design.replace(type1=type1).type1


def calibrated(
    runner: Runner, world: World, method: str, target: float, folder: Path
) -> tuple[World, Threshold | None]:
    if efficacy_test(world.design(method)).holds_level:
        return world.with_study(world.study.vary(method, type1=target)), None
    unstopped = world.with_study(calibration.unstopped(world.study, method))
    # With no threshold yet, an analysis could not tell whether it needs more draws.
    runner = runner.afresh("calibration").replace(draws=runner.draws or DEFAULT_DRAWS)
    place, design = place_for(folder, "paths", unstopped, runner), world.design(method)
    threshold = calibration.find_threshold(
        unstopped, method, design.efficacy, target, runner, place
    )
    study = world.study.vary(method, efficacy=list(threshold.efficacy), type1=target)
    return world.with_study(marked(study, method)), threshold


def place_for(folder: Path, purpose: str, world: World, runner: Runner) -> Path:
    """Runs are filed by what they hold, so that a change of plan reuses all that it can."""
    digest = store.digest(store.identity(world, runner.seed, runner.draws))
    return folder / f"{purpose}-{digest[:10]}"


def claim(
    folder: Path, kind: str, names: Sequence[str], world: World, method: str, runner: Runner
) -> tuple[Outputs, Runner]:
    """Keep a folder for one study and method, so that no other's results are written over."""
    runner = runner.as_begun(folder / f"{kind}.json")
    identity = store.identity(world, runner.seed, runner.draws) | {"method": method}
    store.reserve(folder, kind, {"identity": identity}, names)
    return Outputs(folder, kind), runner


def write_study(path: Path, study: Study, folder: Path) -> None:
    """The paths in it start from the `folder`."""
    if fits_in_a_file(study):
        write_text(path, study_text(study, folder))
    else:
        unfit = "a file cannot hold Python functions or a data frame"
        warn(f"{folder / path.name} was not written: {unfit}.")
