"""Where batches run: in this process, on every core, on every device, or on the user's executor."""

import os
import queue
import signal
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any

import loky

from fkjax.engine.batch import Record
from fkjax.processes import hardware
from fkjax.processes.hardware import Hardware
from fkjax.processes.worker import Job, Task, run_job, run_packed, start_process
from fkjax.runtime import cache, machine
from fkjax.study.world import World

_LOSSES = 2  # pools of workers that may die before the run gives up
_REMOTE_QUEUE = 2000

Submit = Callable[[Job], "futures.Future[list[Record]]"]


def run_jobs(
    world: World, jobs: Sequence[Job], on: Hardware
) -> Generator[tuple[Task, Record], None, None]:
    """Each task with its result, as it finishes."""
    left = dict.fromkeys(jobs)
    with hardware.explaining_losses():
        for losses in range(_LOSSES + 1):
            try:
                with _submitter(world, len(jobs), on) as (submit, depth):
                    for job, records in _stream(submit, list(left), depth, bool(on.executor)):
                        del left[job]
                        yield from zip(job, records, strict=True)
                return
            except Exception as error:
                if on.executor or losses == _LOSSES or not hardware.is_lost_worker(error):
                    raise


def _stream(
    submit: Submit, jobs: list[Job], depth: int, cancels: bool
) -> Iterator[tuple[Job, list[Record]]]:
    """Jobs are cancelled on a user's executor. Our own pool is killed instead, and loky would
    print a traceback if it then found a cancelled job."""
    waiting, running = deque(jobs), dict[futures.Future[list[Record]], Job]()
    try:
        while waiting or running:
            while waiting and len(running) < depth:
                running[submit(waiting[0])] = waiting[0]
                waiting.popleft()
            # On Windows, Ctrl-C cannot break a wait that has no timeout.
            for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running if cancels else ():
            future.cancel()


@contextmanager
def _submitter(world: World, jobs: int, on: Hardware) -> Iterator[tuple[Submit, int]]:
    """A function that submits a job, and the number of jobs to keep submitted."""
    workers = on.workers or _REMOTE_QUEUE
    if on.executor:
        packed = world.pack(with_outside=False)
        yield _submit_to(on.executor, run_packed, os.getpid(), packed), workers
    elif on.gpu:
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in hardware.gpus()[:workers]:
            idle.put(device)
        with futures.ThreadPoolExecutor(workers) as threads:
            yield _submit_to(threads, _run_on_device, world, idle), workers
    elif min(workers, jobs) == 1:
        yield partial(_run_here, world), 1
    else:
        with _processes(min(workers, jobs)) as pool:
            submit = _submit_to(pool, run_packed, os.getpid(), world.pack(with_outside=True))
            yield _deaf_to_ctrl_c()(submit), 2 * workers


@contextmanager
def _processes(workers: int) -> Iterator[futures.Executor]:
    environment = machine.ONE_THREAD | machine.KEEP_MEMORY | cache.environment()
    environment["JAX_PLATFORMS"] = "cpu"
    environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "3e9"  # or compiled code passes for a leak
    machine.release_memory()
    pool = loky.get_reusable_executor(
        workers, timeout=300, env=environment, initializer=start_process, initargs=(os.getpid(),)
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)
        raise


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Processes that start meanwhile stay so, and print no traceback from their imports."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _submit_to(executor: futures.Executor, run: Callable[..., Any], *shared: Any) -> Submit:
    return lambda job: executor.submit(run, *shared, job)


def _run_here(world: World, job: Job) -> "futures.Future[list[Record]]":
    future: futures.Future[list[Record]] = futures.Future()
    future.set_result(run_job(world, job))
    return future


def _run_on_device(world: World, idle: "queue.SimpleQueue[Any]", job: Job) -> list[Record]:
    device = idle.get()
    try:
        return run_job(world, job, device)
    finally:
        idle.put(device)
