"""Where batches run: in this process, on every core, on every device, or on the user's executor."""

import os
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import loky

from fkjax import runtime
from fkjax.engine.batch import Cell, Record, run_batch
from fkjax.errors import InputError
from fkjax.study.world import World

_LOSSES = 2  # pools of workers that may die before the run gives up
_REMOTE_QUEUE = 2000


class Task(NamedTuple):
    cell: Cell
    first: int
    count: int  # type: ignore[assignment]


Submit = Callable[[Task], "futures.Future[Record]"]


def run_tasks(
    world: World, tasks: Sequence[Task], workers: int | None, executor: futures.Executor | None
) -> Iterator[tuple[Task, Record]]:
    """Each task with its result, as it finishes."""
    left = dict.fromkeys(tasks)
    for losses in range(_LOSSES + 1):
        try:
            with _submitter(world, len(tasks), workers, executor) as (submit, depth):
                for task, record in _stream(submit, list(left), depth):
                    del left[task]
                    yield task, record
            return
        except loky.BrokenProcessPool as error:
            if executor or losses == _LOSSES:
                raise InputError(
                    "worker processes keep dying, perhaps for lack of memory. Finished batches "
                    "are kept: run again with fewer workers (workers= / --workers)."
                ) from error


def _stream(submit: Submit, tasks: list[Task], depth: int) -> Iterator[tuple[Task, Record]]:
    waiting, running = deque(tasks), dict[futures.Future[Record], Task]()
    try:
        while waiting or running:
            while waiting and len(running) < depth:
                running[submit(waiting[0])] = waiting[0]
                waiting.popleft()
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


@contextmanager
def _submitter(
    world: World, tasks: int, workers: int | None, executor: futures.Executor | None
) -> Iterator[tuple[Submit, int]]:
    if executor is not None:
        yield _submit_to(executor, _run_packed, world.pack(with_outside=False)), _REMOTE_QUEUE
        return
    devices = jax.local_devices()
    cores = workers or loky.cpu_count()
    if len(devices) > 1 or devices[0].platform != "cpu":
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in devices:
            idle.put(device)
        with futures.ThreadPoolExecutor(len(devices)) as threads:
            yield _submit_to(threads, _run_on_device, world, idle), len(devices)
    elif cores == 1 or tasks <= 1:
        yield partial(_run_here, world), 1
    else:
        environment = runtime.ONE_THREAD | runtime.KEEP_MEMORY | runtime.compilation_cache()
        environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "3e9"  # or compiled code passes for a leak
        runtime.release_memory()
        pool = loky.get_reusable_executor(
            cores, timeout=300, env=environment, initializer=_start_worker, initargs=(os.getpid(),)
        )
        try:
            yield _submit_to(pool, _run_packed, world.pack(with_outside=True)), 2 * cores
        except BaseException:
            pool.shutdown(wait=False, kill_workers=True)
            raise


def _submit_to(executor: futures.Executor, run: Callable[..., Record], *shared: Any) -> Submit:
    return lambda task: executor.submit(run, *shared, task)


def _run_here(world: World, task: Task) -> "futures.Future[Record]":
    future: futures.Future[Record] = futures.Future()
    future.set_result(run_batch(world, *task))
    return future


def _run_on_device(world: World, idle: "queue.SimpleQueue[Any]", task: Task) -> Record:
    device = idle.get()
    try:
        with jax.default_device(device):
            return run_batch(world, *task)
    finally:
        idle.put(device)


def _run_packed(packed: bytes, task: Task) -> Record:
    return run_batch(World.unpack(packed), *task)


def _start_worker(parent: int) -> None:
    """Leave when the parent is killed. Release memory when idle, and around each compilation."""

    def watch() -> None:
        while os.getppid() == parent:
            start = time.process_time()
            time.sleep(0.5)
            if time.process_time() - start < 0.01:
                runtime.release_memory()
        os._exit(1)

    def on_event(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
            runtime.release_memory()

    jax.monitoring.register_event_duration_secs_listener(on_event)
    if os.name == "posix" and os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
