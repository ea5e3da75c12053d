"""Keeping a GPU's pool of trials within its memory. The pool's size changes no trial."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from fkjax.engine.batch import Cell, Record, compiled_alike, programs_of, run_batch
from fkjax.errors import InputError
from fkjax.runtime.compiler import Step
from fkjax.runtime.recall import Memory
from fkjax.study.world import World

_SPARE = 0.8  # of the pool that would just fit, as memory is not quite proportional to it

_pools: WeakKeyDictionary[World, dict[tuple[Cell, float], int]] = WeakKeyDictionary()


def run_pooled(
    world: World, cell: Cell, first: int, count: int, room: float, memory: Memory | None = None
) -> Record:
    """In pools that fit `room` bytes by the compiler's account, and in smaller ones if need be."""
    pools, kind = _pools.setdefault(world, {}), (compiled_alike(world, cell), room)
    if kind not in pools:
        pools[kind] = fitting_pool(world, cell, room)
    records, end = [], first + count
    while first < end:
        own, some = replace(cell, pool=pools[kind]), min(pools[kind], end - first)
        try:
            records.append(run_batch(world, own, first, some, memory=memory))
            first += some
        except jax.errors.JaxRuntimeError as error:
            pools[kind] = _halved(own.pool, error)
            (memory or {}).clear()
    return {name: np.concatenate([each[name] for each in records]) for name in records[0]}


def fitting_pool(
    world: World, cell: Cell, room: float, compiled: Callable[[Step], Any] = Step.compile
) -> int:
    """The cell's own pool, or a smaller one whose programs fit."""
    pool = cell.pool
    while pool > 1:
        try:
            with jax.enable_x64(True):
                steps = programs_of(world, replace(cell, pool=pool)).values()
                needed = bytes_needed(map(compiled, steps))
        except jax.errors.JaxRuntimeError as error:  # compiling tries out kernels on the device
            pool = _halved(pool, error)
            continue
        if needed <= room:
            break
        pool = max(1, int(pool * _SPARE * room / needed))
    return pool


def bytes_needed(programs: Iterable[Any]) -> int:
    """What the largest compiled program takes as it runs, while the results of all are held."""
    sizes = [each.memory_analysis() for each in programs]
    running = max(each.argument_size_in_bytes + each.temp_size_in_bytes for each in sizes)
    return int(running + sum(each.output_size_in_bytes for each in sizes))


def _halved(pool: int, error: Exception) -> int:
    if "RESOURCE_EXHAUSTED" not in str(error):
        raise error
    if pool == 1:
        raise InputError(
            "the GPU's memory cannot hold one trial. Finished batches are kept: free some, or go "
            "on with the CPU (device='cpu' / --device cpu)."
        ) from error
    print(f"The GPU ran out of memory, so its pool shrinks to {pool // 2:,}.", file=sys.stderr)
    return pool // 2
