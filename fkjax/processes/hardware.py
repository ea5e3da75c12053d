"""What a run computes on: the CPU's cores, this machine's GPUs, or an executor's workers."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import wraps
from multiprocessing.context import BaseContext
from typing import Annotated, Any, Literal, ParamSpec, TypeVar

import jax
import loky
from pydantic import Field, InstanceOf

from fkjax.errors import InputError, counted
from fkjax.runtime.compiler import preferring
from fkjax.settings import Integer, Settings

P = ParamSpec("P")
T = TypeVar("T")
Device = Literal["auto", "cpu", "gpu"]

_UNSTATED_MEMORY = 4e9
_PROMPT = 5  # seconds in which a worker that is up answers


@dataclass(frozen=True)
class Hardware:
    workers: int | None  # None: as many as the executor has
    executor: Executor | None = None
    gpu: str | None = None  # its make
    memory: float = 0  # the bytes that JAX may use on each GPU

    def __str__(self) -> str:
        if self.executor:
            most = f", at most {self.workers} at a time" if self.workers else ""
            return f"the executor's {f'GPU ({self.gpu})' if self.gpu else 'CPU'} workers{most}"
        if self.gpu:
            return f"{counted(self.workers or 1, 'GPU')} ({self.gpu}, {self.memory / 1e9:.1f} GB)"
        return f"the CPU, with {counted(self.workers or 1, 'worker')}"


class _Placing(Settings):
    """Where the user asks for a run to be."""

    device: Device = "auto"
    workers: Annotated[Integer, Field(ge=1, le=1024)] | None = None
    executor: InstanceOf[Executor] | None = None


def choose_hardware(device: Any, workers: Any = None, executor: Any = None) -> Hardware:
    workers = _Placing(device=device, workers=workers, executor=executor).workers
    _refuse_to_fork(executor)
    found = None if device == "cpu" else _ask(executor) if executor else _gpu_hardware()
    if found is None:
        if device == "gpu":
            where = "on the executor's workers" if executor else "here"
            raise InputError(
                f"JAX finds no GPU {where}. Install it with CUDA (pip install 'jax[cuda12]'), "
                "or use the CPU (device='cpu' / --device cpu)."
            )
        return Hardware(workers if executor else workers or loky.cpu_count(), executor)
    if executor:
        return replace(found, workers=workers, executor=executor)
    if workers and found.workers and workers > found.workers:
        raise InputError(
            f"{workers} workers were asked for, but there is one for each GPU, and JAX finds "
            f"{found.workers}. Leave out workers= / --workers, or run that many on the CPU "
            "(device='cpu' / --device cpu)."
        )
    return replace(found, workers=workers or found.workers)


def on_its_device(verb: Callable[P, T]) -> Callable[P, T]:
    """All that the verb computes in this process is on its `device`."""

    @wraps(verb)
    def placed(*args: P.args, **options: P.kwargs) -> T:
        if options.get("device") != "cpu" or jax.default_backend() == "cpu":
            with preferring(jax.default_backend()) if gpus() else nullcontext():
                return verb(*args, **options)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            return verb(*args, **options)

    return placed


def gpus() -> list[Any]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def memory_of(device: Any) -> float:
    """The bytes that JAX may use on it."""
    return float((device.memory_stats() or {}).get("bytes_limit", _UNSTATED_MEMORY))


def is_lost_worker(error: BaseException) -> bool:
    """Dask's error is known by its name, since Dask may not be installed."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


@contextmanager
def explaining_losses() -> Iterator[None]:
    try:
        yield
    except CancelledError as error:
        raise InputError(
            "the executor dropped its tasks, as it does when a cluster or its scheduler ends. "
            "Finished batches are kept: start it again, and run again to resume."
        ) from error
    except Exception as error:
        if not is_lost_worker(error):
            raise
        raise InputError(
            "worker processes keep dying, perhaps for lack of memory. Finished batches are kept: "
            "run again with fewer workers (workers= / --workers)."
        ) from error


def _refuse_to_fork(executor: Executor | None) -> None:
    context = getattr(executor, "_mp_context", None) or getattr(executor, "_context", None)
    if isinstance(context, BaseContext) and context.get_start_method() == "fork":
        raise InputError(
            "this executor forks its workers, which hangs once JAX has started. Use workers= "
            'instead, or give it mp_context=multiprocessing.get_context("spawn").'
        )


@explaining_losses()
def _ask(executor: Executor) -> Hardware | None:
    answer = executor.submit(_gpu_hardware)
    if not wait([answer], _PROMPT).done and sys.stderr:
        print("Waiting for one of the executor's workers to start.", file=sys.stderr, flush=True)
    while not answer.done():  # on Windows, Ctrl-C cannot break a wait that has no timeout
        wait([answer], 0.5)
    return answer.result()


def _gpu_hardware() -> Hardware | None:
    if not (devices := gpus()):
        return None
    return Hardware(len(devices), None, devices[0].device_kind, min(map(memory_of, devices)))
