"""Results that are used again when a pure function gets the same arguments."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Memory = dict[Hashable, tuple[Any, Any]]  # the arguments and the result of each call in a run

_current: ContextVar[tuple[Memory, Counter[Hashable]] | None] = ContextVar("memory", default=None)


@contextmanager
def recalling(memory: Memory | None) -> Iterator[None]:
    """Within, each call that is `recalled` is held against its like in the run before."""
    token = _current.set(None if memory is None else (memory, Counter()))
    try:
        yield
    finally:
        _current.reset(token)


def recalled(name: Hashable, args: Any, compute: Callable[[], T]) -> T:
    """The earlier run's result if its arguments were the same, and otherwise a new one."""
    return improved(name, args, lambda earlier: compute() if earlier is None else earlier)


def improved(name: Hashable, args: Any, compute: Callable[[Any], T]) -> T:
    """`compute` is given the earlier run's result if its arguments were the same, or else None."""
    if (current := _current.get()) is None:
        return compute(None)
    memory, calls = current
    calls[name] += 1
    given, earlier = memory.pop(place := (name, calls[name]), (None, None))
    result = compute(earlier if _same(given, args) else None)
    memory[place] = args, result
    return result


def _same(first: Any, second: Any) -> bool:
    (old, structure), (new, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return structure == other and all(map(_same_leaf, old, new))  # type: ignore[operator]


def _same_leaf(old: Any, new: Any) -> bool:
    """An array on a device is not fetched: it is the same only if it was itself recalled."""
    if old is new or isinstance(old, jax.Array) or isinstance(new, jax.Array):
        return old is new
    old, new = np.asarray(old), np.asarray(new)
    if (old.shape, old.dtype) != (new.shape, new.dtype):
        return False
    # One row stands for an axis along which both are broadcast.
    rows = tuple(
        slice(None if a or b else 1) for a, b in zip(old.strides, new.strides, strict=True)
    )
    return bool(np.array_equal(old[rows], new[rows], equal_nan=True))
