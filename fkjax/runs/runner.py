"""Filling a run folder with the trials that it lacks."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, InstanceOf

from fkjax.engine.batch import Cell, batch_size, pool_size
from fkjax.errors import InputError, require_among
from fkjax.io.files import PathLike
from fkjax.io.locks import locked
from fkjax.processes.dispatch import run_jobs
from fkjax.processes.hardware import Hardware
from fkjax.processes.worker import Job, Task
from fkjax.runs.store import Store, digest, open_store, read_header
from fkjax.runtime.progress import Advance, showing
from fkjax.settings import Integer, Seed, Settings
from fkjax.study.world import World

MAX_TRIALS = 100_000_000
TOGETHER = 16  # the most methods in one job
_UNKNOWN_WORKERS = 16  # to keep busy, of an executor that does not say how many it has

Wanted = Mapping[Cell, int]  # how many trials
Progress = Callable[[str, int], AbstractContextManager[Advance]]  # given a title and the trials


class Runner(Settings):
    """How much to simulate, and where."""

    trials: Annotated[Integer, Field(ge=1, le=MAX_TRIALS)]
    seed: Seed = 0
    draws: Annotated[Integer, Field(ge=100, le=100_000)] | None = None
    hardware: InstanceOf[Hardware] = Hardware(1)
    progress: Progress = showing
    room: int = 0

    def cell(self, scenario: str, method: str, scored: bool = True) -> Cell:
        return Cell(scenario, method, self.seed, self.draws, scored, self.room)

    def afresh(self, purpose: str) -> "Runner":
        """With a seed of its own, so that trials which chose a threshold never judge it."""
        return self.replace(seed=int(digest([self.seed, purpose]), 16) % 2**31)

    def as_begun(self, header: Path) -> "Runner":
        """With no draws of its own, it takes those of the run that has this header."""
        if self.draws is None and header.exists():
            return self.replace(draws=read_header(header)["identity"]["draws"])
        return self

    def placed(self, world: World, cell: Cell, trials: int, total: int) -> Cell:
        """The cell in the layout of this hardware. Every GPU gets a share of the run's `total`.

        A method that may share its first look with another leaves room to keep it.
        """
        memory, share = self.hardware.memory, min(trials, -(-total // (self.hardware.workers or 1)))
        if not memory:
            return cell
        kin = sum(world.model(each) == world.model(cell.method) for each in world.study.methods)
        return replace(cell, pool=pool_size(world, cell, memory / min(kin, 2), share))

    def fill(self, folder: Path, world: World, wanted: Wanted, title: str) -> Store:
        with open_store(folder, world, self.seed, self.draws) as store:
            self._fill(dict.fromkeys(world.study.methods, store), world, wanted, title)
        return store

    def fill_together(
        self, method: str, runs: Mapping[Path, tuple[World, Wanted]], title: str
    ) -> None:
        """Fill the folders of designs that differ in one method, so that they share first looks."""
        with ExitStack() as opened:
            stores, methods, wanted = {}, {}, dict[Cell, int]()
            for number, (folder, (world, cells)) in enumerate(runs.items()):
                name = f"{method} {number}"
                run = open_store(folder, world, self.seed, self.draws)
                stores[name], methods[name] = opened.enter_context(run), world.study.methods[method]
                wanted |= {replace(cell, method=name): count for cell, count in cells.items()}
            if wanted:
                world = world.with_study(world.study.replace(methods=methods))
                self._fill(stores, world, wanted, title, filed_as=method)

    def _fill(
        self,
        stores: Mapping[str, Store],
        world: World,
        wanted: Wanted,
        title: str,
        filed_as: str = "",
    ) -> None:
        """Each method has one of the `stores`, in which it may be `filed_as` another."""
        counts = max(wanted.values()), sum(wanted.values())
        cells = {self.placed(world, cell, *counts): count for cell, count in wanted.items()}
        filed = {cell: replace(cell, method=filed_as or cell.method) for cell in cells}
        held = {cell: stores[cell.method].held(filed[cell]) for cell in cells}
        tasks = [task for cell in cells for task in _lacking(held[cell], world, cell, cells[cell])]
        if not tasks:
            return
        for cell in dict.fromkeys(task.cell for task in tasks):
            stores[cell.method].require_extendable(world, cell)
            world.test_in(cell.scenario, cell.method)  # here, so that no worker plans it again
        jobs = _jobs(world, tasks, self.hardware.workers or _UNKNOWN_WORKERS)
        # Each method's first job goes ahead, so that all the compiling comes at the start.
        leaders = {task.cell.method: job for job in reversed(jobs) for task in job}
        jobs = list(dict.fromkeys([*reversed(leaders.values()), *jobs]))
        results = closing(run_jobs(world, jobs, self.hardware))  # which ends the workers
        with self.progress(title, sum(task.count for task in tasks)) as advance, results as done:
            for task, record in done:
                size, store = batch_size(world, task.cell), stores[task.cell.method]
                for start in range(0, task.count, size):
                    first = _first_lacking(held[task.cell], task.first + start)
                    new = slice(first - task.first, start + size)
                    store.write(filed[task.cell], first, {n: record[n][new] for n in record})
                leaders.pop(task.cell.method, None)
                advance(task.count, bool(leaders))


def choose(kind: str, names: Any, known: Iterable[str]) -> list[str]:
    """The scenarios or methods that are named, or all."""
    known = list(known)
    if names is None:
        return known
    names = [str(name) for name in ([names] if isinstance(names, str | int) else names)]
    if not names:
        raise InputError(f"name at least one {kind}.")
    require_among(kind, names, known)
    return list(dict.fromkeys(names))


class Workspace:
    """The folder `out`, or a temporary one that lasts as long as this object."""

    def __init__(self, out: PathLike | None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="fkjax-") if out is None else out).expanduser()
        self.lasts = out is not None
        if not self.lasts:
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    @contextmanager
    def held(self) -> Iterator[Path]:
        """Lock the folder for this run. If that is cut short, the error says how to go on."""
        with locked(self.path) as folder:
            try:
                yield folder
            except (KeyboardInterrupt, OSError) as error:
                if self.lasts:
                    error.add_note(f"Finished trials are kept in {folder}: run again to resume.")
                raise


def _jobs(world: World, tasks: list[Task], workers: int) -> list[Job]:
    """Tasks that can share a first look go together, unless that would leave workers idle."""
    models = {method: world.model(method) for method in world.study.methods}
    kin: dict[Any, list[Task]] = {}
    for cell, *trials in tasks:
        kind = replace(cell, method=""), models[cell.method], *trials
        kin.setdefault(kind, []).append(Task(cell, *trials))
    size = max(1, min(TOGETHER, len(tasks) // workers))
    return [tuple(own[k : k + size]) for own in kin.values() for k in range(0, len(own), size)]


def _first_lacking(held: dict[int, int], trial: int) -> int:
    while held.get(trial):
        trial += held[trial]
    return trial


def _lacking(held: dict[int, int], world: World, cell: Cell, trials: int) -> list[Task]:
    """A batch that is only partly there is run again whole, and adds only its new trials.

    A GPU's pool takes several batches at once.
    """
    size, tasks, lacking = batch_size(world, cell), list[Task](), 0
    for first in range(0, trials, size):
        count, lacking = min(size, trials - first), _first_lacking(held, max(first, lacking))
        if lacking >= first + count:
            continue
        if tasks and tasks[-1].first + tasks[-1].count == first and tasks[-1].count < cell.pool:
            tasks[-1] = tasks[-1]._replace(count=tasks[-1].count + count)
        else:
            tasks.append(Task(cell, first, count))
    return tasks
