"""The yardstick C: the time per matrix of a jitted Cholesky of 128 float64 matrices of 38 x 38."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_BATCH, _SIZE = 128, 38


class Meter:
    """Adds up CPU time in C. A shared machine's speed drifts, so C is measured beside each part."""

    def __init__(self) -> None:
        self.cost, self.seconds = 0.0, 0.0
        self.overhead = 0.0  # the seconds spent measuring C

    def run(self, work: Callable[..., T], *args: Any, **options: Any) -> T:
        entered, before, start = time.process_time(), yardstick(), time.process_time()
        result: T = jax.block_until_ready(work(*args, **options))
        seconds = time.process_time() - start
        self.cost += seconds / ((before + yardstick()) / 2)
        self.seconds += seconds
        self.overhead += time.process_time() - entered - seconds
        return result

    @property
    def microseconds(self) -> float:
        """What C came to."""
        return 1e6 * self.seconds / self.cost


def yardstick() -> float:
    """In seconds of CPU time: the median of a few calls."""
    times = []
    with jax.enable_x64(True):
        for _ in range(9):
            start = time.process_time()
            _cholesky(_matrices()).block_until_ready()
            times.append(time.process_time() - start)
    return float(np.median(times)) / _BATCH


def against(figure: float, target: float, unit: str = "", at_least: bool = False) -> str:
    if target == np.inf:
        return f"{figure:,.4g}{unit}"
    met = figure >= target if at_least else figure <= target
    side = "at least" if at_least else "at most"
    return f"{figure:,.4g}{unit} (target: {side} {target:,g}{unit}, {'met' if met else 'MISSED'})"


_cholesky = jax.jit(jax.lax.linalg.cholesky)


@cache
def _matrices() -> jax.Array:
    roots = np.random.default_rng(0).normal(size=(_BATCH, _SIZE, _SIZE))
    return jax.device_put(roots @ roots.mT + np.eye(_SIZE))
