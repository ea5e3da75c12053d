"""Whole processes, timed and weighed."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

from fkjax.runtime import machine


class Run(NamedTuple):
    seconds: float
    gigabytes: float  # the peak over the process and its children, with shared pages counted once


def command(*arguments: Any, cache: str) -> Run:
    return python("-m", "fkjax", *arguments, cache=cache)


def python(*arguments: Any, cache: str) -> Run:
    """In the environment that a user would have."""
    environment = {k: v for k, v in os.environ.items() if k not in machine.ONE_THREAD}
    environment["JAX_COMPILATION_CACHE_DIR"] = os.path.join(cache, "compiled")
    line, peak = [sys.executable, *map(str, arguments)], 0
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = psutil.Popen(line, env=environment, stdout=output, stderr=subprocess.STDOUT)
        for tick in range(sys.maxsize):
            if process.poll() is not None:
                break
            if tick % 20 == 0:
                peak = max(peak, _memory(process))
            time.sleep(0.01)
        seconds = time.perf_counter() - start
        if process.returncode:
            output.seek(0)
            raise RuntimeError(output.read())
    return Run(seconds, peak / 1e9)


def _memory(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            usage = each.memory_full_info()
            total += getattr(usage, "pss", usage.rss)
    return total
