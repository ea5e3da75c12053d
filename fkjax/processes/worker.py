"""What a worker does: it runs tasks, and shares the compiling with its neighbours."""

import getpass
import hashlib
import os
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil
from filelock import FileLock, Timeout

from fkjax.engine.batch import Cell, Record, run_batch
from fkjax.processes import hardware
from fkjax.processes.pools import run_pooled
from fkjax.runtime import machine
from fkjax.runtime.compiler import sharing_compilation
from fkjax.runtime.recall import Memory
from fkjax.study.world import World

_PATIENCE = 300  # seconds to wait for a neighbour's compilation


class Task(NamedTuple):
    cell: Cell
    first: int
    count: int  # type: ignore[assignment]


Job = tuple[Task, ...]  # the same trials under methods that have one model, and share first looks


def run_job(world: World, job: Job, device: Any = None) -> list[Record]:
    found = (hardware.gpus() if job[0].cell.pool else []) or jax.local_devices(backend="cpu")
    memory: Memory | None = {} if len(job) > 1 else None
    usual = (device := device or found[0]) == jax.local_devices()[0]
    with nullcontext() if usual else jax.default_device(device):  # naming it would compile anew
        if not job[0].cell.pool:
            return [run_batch(world, *task, memory=memory) for task in job]
        room = hardware.memory_of(device) / min(len(job), 2)  # half is for a shared first look
        return [run_pooled(world, *task, room, memory) for task in job]


def run_packed(sender: int, packed: bytes, job: Job) -> list[Record]:
    if os.getpid() != sender:  # whose allocator is the user's own affair
        machine.keep_memory()
    with sharing_compilation(_claim if _cache_folder() else None):
        return run_job(World.unpack(packed), job)


def start_process(parent: int) -> None:
    """Leave when the parent is killed. Release memory when idle, and around each compilation."""

    def watch() -> None:
        while parent in [each.pid for each in psutil.Process().parents()]:
            start = time.process_time()
            time.sleep(0.5)
            if time.process_time() - start < 0.01:
                machine.release_memory()
        os._exit(1)

    def on_event(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
            machine.release_memory()

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers for Ctrl-C
    jax.monitoring.register_event_duration_secs_listener(on_event)
    threading.Thread(target=watch, daemon=True).start()


def _cache_folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


@contextmanager
def _claim(name: str, wait: bool) -> Iterator[bool]:
    """Locks lie on the local disk. Where there are none, each worker compiles for itself."""
    with ExitStack() as holding:
        try:
            whose = f"{getpass.getuser()} {_cache_folder()}".encode()
            folder = Path(tempfile.gettempdir(), f"fkjax-{hashlib.sha256(whose).hexdigest()[:12]}")
            folder.mkdir(mode=0o700, exist_ok=True)
            holding.enter_context(FileLock(folder / name, timeout=_PATIENCE * wait))
            held = True
        except (OSError, KeyError, NotImplementedError) as error:
            held = not isinstance(error, Timeout)
        yield held
