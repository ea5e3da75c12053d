"""Commands for designing a trial."""

import inspect
import tomllib
from concurrent.futures import Executor
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import fkjax
from fkjax.cli.options import (
    Device,
    Family,
    Folder,
    Method,
    Overwrite,
    Precision,
    Scheduler,
    Seed,
    StudyName,
    Type1,
    Workers,
    arguments,
)
from fkjax.errors import InputError, looked_up, warn
from fkjax.io.files import make_folder, refuse_to_replace, write_frame, write_text
from fkjax.io.folders import Outputs
from fkjax.settings import adding

Trials = Annotated[int, Option(help="Trials of each scenario under each method.")]
Scenarios = Annotated[list[str] | None, Option("--scenario", metavar="NAME", help="Only these.")]
Methods = Annotated[list[str] | None, Option("--method", metavar="NAME", help="Only these.")]
NullTrials = Annotated[int, Option(help="Trials of each null scenario that choose the threshold.")]


def _prepared(
    context: Context,
    seed: Seed = 0,
    draws: Precision = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "auto",
) -> dict[str, Any]:
    """The flags that were typed, as a verb's arguments, with any scheduler connected."""
    executor = None if scheduler is None else _executor(context, scheduler)
    return arguments(context, "scheduler", "vary") | {"executor": executor}


_runs_trials = adding(inspect.signature(_prepared).parameters.values())


def init(
    path: Annotated[Path, Argument(metavar="[FILE]")] = Path("study.toml"),
    overwrite: Overwrite = False,
    family: Family = "gaussian",
) -> None:
    """Write a commented study file to start from."""
    starters = resources.files("fkjax") / "study" / "bundled" / "starters"
    by_name = {each.name.removesuffix(".toml"): each for each in starters.iterdir()}
    text = looked_up("family", family, dict(sorted(by_name.items()))).read_text("utf-8")
    path = path / "study.toml" if path.is_dir() else path
    refuse_to_replace(path, overwrite)
    write_text(path, text)
    print(f"Wrote {path}. Edit it, then run: fkjax check {path}")


def check(
    study: StudyName,
    trials: Annotated[int, Option(help="The trials in each cell to estimate the time of.")] = 1000,
    timing: Annotated[bool, Option(help="Time a few trials of each method.")] = True,
    draws: Precision = None,
    workers: Workers = None,
    device: Device = "auto",
) -> None:
    """Validate a study, and show its boundaries, scenarios, sizes to start from and run time."""
    from fkjax.runs import tables
    from fkjax.runs.run_time import expected_time
    from fkjax.workflows.running import checked_world, runner_of

    runner = runner_of(trials, seed=0, draws=draws, device=device, workers=workers, executor=None)
    world = checked_world(study)
    print(f"{study} is valid.")
    for method in world.study.methods:
        title = world.words(method).boundaries_title.lower()
        table = tables.boundaries(world, method).to_string(index=False)
        print(f"\nThe {title} of method {method!r}:\n{table}")
    print(f"{tables.boundaries_meaning(world)}\n\n{tables.truths(world).to_string(index=False)}")
    if len(sizes := tables.starting_sizes(world)):
        print(
            f"\nThe {world.wording.sized} to start from, by normal theory for the last look "
            f"alone, with no enrichment:\n{sizes.to_string(index=False)}\n"
            "`fkjax search --power` finds the size by simulation."
        )
    else:  # every cell is null
        gains = world.direction.gains(world.study.design.efficacy_margin)
        warn(f"No one {gains} in any scenario. Check the effects' signs, and lower_is_better.")
    if timing:
        print("\nCompiling and timing a few trials of each method...", flush=True)
        print(expected_time(world, runner))


@_runs_trials
def simulate(
    study: StudyName,
    out: Folder,
    trials: Trials = 1000,
    scenarios: Scenarios = None,
    methods: Methods = None,
    **shared: Any,
) -> None:
    """Simulate a study. The same command resumes a run, and more --trials extend it."""
    print(fkjax.simulate(**_prepared(**shared)))
    print(f"\nSee {out / 'report.html'}, summary.csv and trials.csv.")


@_runs_trials
def calibrate(
    study: StudyName,
    method: Method,
    out: Folder,
    type1: Type1 = None,
    trials: NullTrials = 10_000,
    **shared: Any,
) -> None:
    """Confirm the type I error on fresh trials, after finding a posterior test's threshold."""
    print(fkjax.calibrate(**_prepared(**shared)))
    print(f"\nThe study to use is {out / 'study.toml'}. See report.html beside it.")


@_runs_trials
def search(
    study: StudyName,
    method: Method,
    out: Folder,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="SETTING=VALUES",
            help="Such as alpha=0.05,0.1 or sample_size=400,500 or 'looks=[200,500],[300,500]'.",
        ),
    ] = None,
    power: Annotated[float | None, Option(help="Find the smallest design with this power.")] = None,
    scenarios: Scenarios = None,
    type1: Type1 = None,
    trials: Trials = 500,
    null_trials: NullTrials = 4000,
    **shared: Any,
) -> None:
    """Find the smallest size for a --power, or compare settings at the same type I error."""
    grid = dict(map(_axis, vary or ()))
    if len(grid) < len(vary or ()):
        raise InputError("--vary names a setting twice. List its values together: alpha=0.05,0.1")
    print(found := fkjax.search(grid=grid or None, **_prepared(**shared)))
    if found.smallest is not None:
        print(f"Its study is {out / 'study.toml'}.")
    print(f"\nSee {out / 'search.csv'}, and each design's study file beside it.")


def protocol(
    study: StudyName,
    method: Method,
    out: Annotated[Path, Option(metavar="FILE", help="A .docx or an .html file.")],
    run: Annotated[
        Path | None, Option(metavar="DIR", help="A folder that simulate wrote for this study.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the statistical section of a protocol."""
    fkjax.protocol(study, method=method, out=out, run=run, overwrite=overwrite)
    print(f"Wrote {out}. What only the sponsor can say is marked in it.")


def replay(
    run: Annotated[Path, Argument(metavar="DIR", help="A folder that simulate wrote.")],
    scenario: Annotated[str, Option(metavar="NAME")],
    method: Method,
    trial: Annotated[int, Option(help="Its number in trials.csv.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write each look's data here.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run one simulated trial again, and export its patients."""
    result = fkjax.replay(run, scenario=scenario, method=method, trial=trial)
    print(result)
    if out:
        names = {look: f"look-{look}.csv" for look in result.looks.index}
        outputs = Outputs(make_folder(out), "replay")
        outputs.require_free(names.values(), overwrite)
        # So that interim reads them by the study's settings. A byte-order mark beats an encoding.
        stated = result.study.data
        style = {
            "decimal": stated.decimal or ".",
            "encoding": "utf-8" + "-sig" * bool(stated.encoding),
        }
        with outputs.rewritten() as new:
            for look, name in names.items():
                write_frame(new / name, result.data(look), digits=None, **style)
        for name in names.values():
            print(f"Wrote {out / name}.")


def _axis(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    try:
        parsed = tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        parsed = [word.strip() for word in values.split(",")]
    return name.strip().replace("-", "_"), parsed


def _executor(context: Context, scheduler: str) -> Executor:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'fkjax[dask]'") from None
    try:
        return context.with_resource(Client(scheduler, timeout=10)).get_executor(pure=False)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {scheduler}.") from None
