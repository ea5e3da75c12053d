"""Running a function on just the trials of a batch that need it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from fkjax.runtime.compiler import program

T = TypeVar("T")
Mask = Bool[Array, " trials"]

_CPU_LANES, _FEWEST_LANES = 4, 8
_REFILLS = 32  # trials of a pool for each lane, so that lanes stay full while the slowest ends


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes:
    """The trials of a batch that are `active`, and how many are computed side by side.

    A CPU wants groups that fit its cache. A GPU wants many lanes, and a pool of many more trials
    to refill them from.
    """

    active: Mask
    sampling: int = field(metadata={"static": True})
    screening: int = field(metadata={"static": True})  # in loops whose length differs by trial

    @classmethod
    def of(cls, active: Mask, pooled: bool, sparse: bool = False) -> "Lanes":
        """If the active trials are `sparse`, most of a pool's usual lanes would be empty."""
        if not pooled:
            return cls(active, min(1 if sparse else _CPU_LANES, len(active)), 1)
        lanes = min(len(active), max(_FEWEST_LANES, len(active) // _REFILLS // (1 + 7 * sparse)))
        return cls(active, lanes, lanes)

    def map(self, f: Callable[..., T], *args: Any, into: T | None = None) -> T:
        """`vmap(f)(*args)` for the active trials. The others keep `into`, or get zeros.

        They go in groups, the last filled with an index that `take` clips and `put` drops.
        """
        active, lanes = self.active, self.screening
        f, size = jax.jit(f), len(active)  # jitted so that it is traced once
        (queue,) = jnp.nonzero(active, size=size + lanes, fill_value=size)

        def own(trial: Any) -> Any:
            return jax.tree.map(partial(_row, trial), args)

        def group(number: Array, results: T) -> T:
            if lanes == 1:  # without vmap, loops and branches stop as soon as this trial allows
                trial = queue[number]
                return jax.tree.map(partial(_put_row, trial), results, f(*own(trial)))
            index = lax.dynamic_slice(queue, (number * lanes,), (lanes,))
            return put(results, index, jax.vmap(f)(*take(args, index)))

        if into is None:
            shapes = jax.eval_shape(lambda: f(*own(0)))
            into = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
        return lax.fori_loop(0, -(-jnp.sum(active) // lanes), group, into)

    def run(self, step: Callable[..., T], **shared: Any) -> Callable[..., T]:
        """A step of a look as a program of its own, which takes each trial's other arguments."""
        return lambda **own: _mapped(step)(self, shared, own)


@cache
def _mapped(step: Callable[..., T]) -> Callable[..., T]:
    def over(lanes: Lanes, shared: dict[str, Any], own: dict[str, Any]) -> T:
        return lanes.map(lambda trial: step(**shared, **trial), own)

    over.__name__ = step.__name__
    return program(over)


def _row(trial: Any, values: Any) -> Array:
    """Slices check no bounds, and so compile in half the time of `take` and `put`."""
    return lax.dynamic_index_in_dim(values, trial, 0, False, allow_negative_indices=False)


def _put_row(trial: Array, values: Array, row: Any) -> Array:
    row = jnp.asarray(row, values.dtype)
    return lax.dynamic_update_index_in_dim(values, row, trial, 0, allow_negative_indices=False)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda a: jnp.asarray(a).at[index].get(mode="clip"), tree)


def put(tree: T, index: Any, values: T) -> T:
    return jax.tree.map(lambda a, value: a.at[index].set(value, mode="drop"), tree, values)
