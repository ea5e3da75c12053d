"""Running a function on just the trials of a batch that need it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")
Mask = Bool[Array, " trials"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes:
    """The trials of a batch that are `active`, and how many are computed side by side.

    A CPU wants groups that fit its cache, and a GPU wants the whole batch.
    """

    active: Mask
    sampling: int = field(metadata={"static": True})
    screening: int = field(metadata={"static": True})  # in loops whose length differs by trial

    @classmethod
    def for_device(cls, active: Mask) -> "Lanes":
        if jax.default_backend() == "cpu":
            return cls(active, min(8, len(active)), 1)
        return cls(active, len(active), len(active))

    def map(self, f: Callable[..., T], *args: Any, into: T | None = None) -> T:
        return map_active(f, self.active, self.screening, *args, into=into)


def map_active(
    f: Callable[..., T], active: Mask, lanes: int, *args: Any, into: T | None = None
) -> T:
    """`vmap(f)(*args)` for the active trials. The others keep `into`, or get zeros.

    They go in groups of `lanes`, the last filled with an index that `take` clips and `put` drops.
    """
    f, size = jax.jit(f), len(active)  # jitted so that it is traced once
    (queue,) = jnp.nonzero(active, size=size + lanes, fill_value=size)

    def group(number: Array, results: T) -> T:
        if lanes == 1:  # without vmap, loops and branches stop as soon as this trial allows
            return put(results, queue[number], f(*take(args, queue[number])))
        index = lax.dynamic_slice(queue, (number * lanes,), (lanes,))
        return put(results, index, jax.vmap(f)(*take(args, index)))

    if into is None:
        shapes = jax.eval_shape(lambda: f(*take(args, 0)))
        into = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
    return lax.fori_loop(0, -(-jnp.sum(active) // lanes), group, into)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda a: jnp.asarray(a).at[index].get(mode="clip"), tree)


def put(tree: T, index: Any, values: T) -> T:
    return jax.tree.map(lambda a, value: a.at[index].set(value, mode="drop"), tree, values)
