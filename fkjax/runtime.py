"""The software that fkjax runs on, and settings for its own processes: the command and workers."""

import ctypes
import hashlib
import os
import platform
import re
import sys
from importlib import metadata
from pathlib import Path

import platformdirs

from fkjax.version import __version__

# A sweep is thousands of tiny operations, which thread pools slow down.
ONE_THREAD = {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# Otherwise glibc hands each batch's buffers back to the system, and faults them in again.
KEEP_MEMORY = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_ARENA_MAX": "1",
}


def compilation_cache() -> dict[str, str]:
    """The environment that keeps compiled code between runs, unless the user has set their own."""
    settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = Path(platformdirs.user_cache_dir("fkjax")) / _processor()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return {}
        if os.access(folder, os.W_OK):
            settings["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    return {name: os.environ.get(name, value) for name, value in settings.items()}


def release_memory() -> None:
    """Hand freed memory back to the system, where the C library would keep it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def versions() -> dict[str, str]:
    libraries = ("jax", "numpy", "numpyro", "scipy")
    return {"fkjax": __version__} | {name: metadata.version(name) for name in libraries}


def _processor() -> str:
    """Code compiled for one processor can crash another that shares the home folder."""
    try:
        features = re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M)[:1]
    except OSError:
        features = [platform.processor()]
    return f"{platform.machine()}-{hashlib.sha256(str(features).encode()).hexdigest()[:12]}"
