"""Two ways of steering the compiler."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")

_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def once(compute: Callable[[], Any], shape: tuple[int, ...]) -> Array:
    """Keep XLA from fusing `compute` into its users, which would repeat it or not vectorise it."""
    return lax.cond(lax.optimization_barrier(True), compute, lambda: jnp.zeros(shape))


def quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """For what runs briefly: half the time to compile, a tenth more to run. Not within a jit."""
    compiled = cache(lambda: jax.jit(function, compiler_options=_quick_options()))
    return wraps(function)(lambda *args: compiled()(*args))


@cache
def _quick_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: ()).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return {"xla_backend_optimization_level": 1}
    return _QUICK
