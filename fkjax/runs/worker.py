"""What a worker does: it runs tasks, and shares the compiling with its neighbours."""

import getpass
import hashlib
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
from filelock import FileLock, Timeout

from fkjax import cache, runtime
from fkjax.compiler import sharing_compilation
from fkjax.engine.batch import Cell, Record, run_batch
from fkjax.recall import Memory
from fkjax.runs import hardware
from fkjax.study.world import World

_PATIENCE = 300  # seconds to wait for a neighbour's compilation


class Task(NamedTuple):
    cell: Cell
    first: int
    count: int  # type: ignore[assignment]


Job = tuple[Task, ...]  # the same trials under methods that have one model, and share first looks


@cache.healing()
def run_job(world: World, job: Job, device: Any = None) -> list[Record]:
    found = (hardware.gpus() if job[0].cell.pool else []) or jax.local_devices(backend="cpu")
    memory: Memory | None = {} if len(job) > 1 else None
    usual = (device := device or found[0]) == jax.local_devices()[0]
    with nullcontext() if usual else jax.default_device(device):  # naming it would compile anew
        return [run_batch(world, *task, memory=memory) for task in job]


def run_packed(packed: bytes, job: Job) -> list[Record]:
    with sharing_compilation(_claim if cache.folder() else None):
        return run_job(World.unpack(packed), job)


def start_process(parent: int) -> None:
    """Leave when the parent is killed. Release memory when idle, and around each compilation."""

    def watch() -> None:
        start = time.process_time()
        for _ in _while_alive(parent):
            if time.process_time() - start < 0.01:
                runtime.release_memory()
            start = time.process_time()
        os._exit(1)

    def on_event(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
            runtime.release_memory()

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers for Ctrl-C
    jax.monitoring.register_event_duration_secs_listener(on_event)
    threading.Thread(target=watch, daemon=True).start()


def _while_alive(parent: int) -> Iterator[None]:
    """Twice a second. The parent may have gone already, while this process was importing."""
    if sys.platform == "win32":
        import _winapi

        with suppress(OSError):
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            while _winapi.WaitForSingleObject(handle, 500) == _winapi.WAIT_TIMEOUT:
                yield
    else:
        while os.getppid() == parent:
            time.sleep(0.5)
            yield


@contextmanager
def _claim(name: str, wait: bool) -> Iterator[bool]:
    """Locks lie on the local disk. Where there are none, each worker compiles for itself."""
    with ExitStack() as holding:
        try:
            whose = f"{getpass.getuser()} {cache.folder()}".encode()
            folder = Path(tempfile.gettempdir(), f"fkjax-{hashlib.sha256(whose).hexdigest()[:12]}")
            folder.mkdir(mode=0o700, exist_ok=True)
            holding.enter_context(FileLock(folder / name, timeout=_PATIENCE * wait))
            held = True
        except (OSError, KeyError, NotImplementedError) as error:
            held = not isinstance(error, Timeout)
        yield held
