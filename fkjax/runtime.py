"""The software that fkjax runs on, and settings for its own processes: the command and workers."""

import ctypes
import math
import platform
import re
import sys
from contextlib import suppress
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
_version_of = cache(metadata.version)


def release_memory() -> None:
    """Hand freed memory back to the system, where the C library would keep it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def versions() -> dict[str, str]:
    libraries = ("jax", "numpy", "numpyro", "scipy")
    return {"fkjax": __version__} | {name: _version_of(name) for name in libraries}


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that this process's cgroup, and every one above it, allows."""
    found = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                mount, own = root / "sys/fs/cgroup" / controllers, Path(path.lstrip("/"))
                found += [_quota_of(mount / each) for each in (own, *own.parents)]
    return min(found)


def _quota_of(group: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = map(
                int, " ".join((group / n).read_text("utf-8") for n in names).split()
            )
            if quota > 0:
                return quota / period
    return math.inf


def processor_name() -> str:
    return next(iter(_cpu_info("model name")), platform.processor() or platform.machine())


def processor_features() -> str:
    return next(iter(_cpu_info("flags|Features")), platform.processor())


def _cpu_info(keys: str) -> list[str]:
    try:
        text = Path("/proc/cpuinfo").read_text("utf-8")
    except OSError:
        return []
    return re.findall(rf"^(?:{keys})\s*: (.*)", text, re.M)[:1]
