"""The software that fkjax runs on, and settings for its own processes: the command and workers."""

import ctypes
import platform
import re
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

from fkjax.version import __version__

# A sweep is thousands of tiny operations, which thread pools slow down.
ONE_THREAD = {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# Otherwise glibc hands each batch's buffers back to the system, and faults them in again.
KEEP_MEMORY = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_ARENA_MAX": "1",
}
_MALLOPT = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_MAX_": -4, "MALLOC_ARENA_MAX": -8}
_version_of = cache(metadata.version)


@cache
def keep_memory() -> None:
    """`KEEP_MEMORY` for a worker that another program has started, as Dask does."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for name, value in KEEP_MEMORY.items():
            mallopt(_MALLOPT[name], int(value))


def release_memory() -> None:
    """Hand freed memory back to the system, where the C library would keep it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def versions() -> dict[str, str]:
    libraries = ("jax", "numpy", "numpyro", "scipy")
    return {"fkjax": __version__} | {name: _version_of(name) for name in libraries}


def processor_name() -> str:
    return next(iter(_cpu_info("model name")), platform.processor() or platform.machine())


def processor_features() -> str:
    return next(iter(_cpu_info("flags|Features")), platform.machine() + platform.processor())


def _cpu_info(keys: str) -> list[str]:
    try:
        text = Path("/proc/cpuinfo").read_text("utf-8")
    except OSError:
        return []
    return re.findall(rf"^(?:{keys})\s*: (.*)", text, re.M)[:1]
