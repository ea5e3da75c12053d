"""Filling a run folder with the trials that it lacks."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, InstanceOf

from fkjax.engine.batch import Cell, batch_size
from fkjax.errors import InputError, unknown
from fkjax.io.files import PathLike
from fkjax.model.spec import layout_of
from fkjax.runs.store import Store
from fkjax.runs.workers import Task, run_tasks
from fkjax.settings import Integer, Seed, Settings
from fkjax.study.world import World

MAX_TRIALS = 100_000_000

# Given a title and a number of trials, yields a function to call with each number finished.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], Any]]]


def no_progress(title: str, total: int) -> AbstractContextManager[Callable[[int], Any]]:
    return nullcontext(lambda finished: None)


class Runner(Settings):
    """How much to simulate, and where."""

    trials: Annotated[Integer, Field(ge=1, le=MAX_TRIALS)]
    seed: Seed = 0
    draws: Annotated[Integer, Field(ge=100, le=100_000)] = 1000
    workers: Annotated[Integer, Field(ge=1, le=1024)] | None = None
    executor: InstanceOf[Executor] | None = None
    progress: Progress = no_progress
    room: int = 0

    def cell(self, scenario: str, method: str, scored: bool = True) -> Cell:
        return Cell(scenario, method, self.seed, self.draws, scored, self.room)

    def fill(self, store: Store, world: World, wanted: Mapping[Cell, int], title: str) -> None:
        tasks = [
            task for cell, count in wanted.items() for task in _lacking(store, world, cell, count)
        ]
        # Each layout's first task goes ahead, so that workers share out the compiling.
        leaders = {layout_of(world.model(task.cell.method)): task for task in reversed(tasks)}
        tasks = list(dict.fromkeys([*reversed(leaders.values()), *tasks]))
        if not tasks:
            return
        with self.progress(title, sum(task.count for task in tasks)) as advance:
            for task, record in run_tasks(world, tasks, self.workers, self.executor):
                store.write(task.cell, task.first, record)
                advance(task.count)


def choose(kind: str, names: Any, known: Iterable[str]) -> list[str]:
    """Those named, or all."""
    known = list(known)
    if names is None:
        return known
    names = [str(name) for name in ([names] if isinstance(names, str | int) else names)]
    if not names:
        raise InputError(f"name at least one {kind}.")
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return list(dict.fromkeys(names))


class Workspace:
    """The folder `out`, or a temporary one that lasts as long as this object."""

    def __init__(self, out: PathLike | None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="fkjax-") if out is None else out).expanduser()
        if out is None:
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _lacking(store: Store, world: World, cell: Cell, trials: int) -> Iterator[Task]:
    """A batch that is only partly there is run again whole, as it would have been at first."""
    size, held = batch_size(world, cell), store.held(cell)
    for first in range(0, trials, size):
        if held.get(first, 0) < (count := min(size, trials - first)):
            yield Task(cell, first, count)
