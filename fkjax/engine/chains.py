"""Sampling a batch of posteriors, each for as long as it needs to reach a stated precision.

Chains run in blocks of sweeps, of which the first is warm-up. Each step gives a block to the
analyses that have furthest to go, so the slow ones do not leave the other lanes idle.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.engine.batching import Lanes, map_active, put, take
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state, thorough_jumps
from fkjax.kernels.state import State
from fkjax.model.layout import Layout
from fkjax.model.target import Target

CHAINS = 4
PAIRS = 2  # of coefficient draws in each sweep, mirrored about their conditional mean
PROBES = 12  # patients at whom precision is measured
_FEWEST, _MOST = 6, 128  # blocks after warm-up
_UNKNOWN = 30  # blocks to allow an analysis not yet measured, so that slow ones are found early
_LAGS = 12


@jax.tree_util.register_static
@dataclass(frozen=True)
class Effort:
    draws: int  # each analysis is to be as precise as this many independent draws
    thorough: bool = False  # add joint jumps, for a posterior that would not mix without them

    @property
    def sweeps(self) -> int:
        """In a block. The fewest blocks give half as many draws again as `draws`."""
        return max(8, math.ceil(1.5 * self.draws / (_FEWEST * CHAINS * PAIRS * 2)))

    @property
    def kept(self) -> int:
        return _FEWEST * CHAINS * self.sweeps * PAIRS * 2


class Sampled(NamedTuple):
    draws: Float[Array, "*trials draws effect_columns"]  # of the effect's coefficients
    inclusion: Float[Array, "*trials terms"]
    ess: Float[Array, "*trials"]
    r_hat: Float[Array, "*trials"]
    sweeps: Int[Array, "*trials"]


class _Run(NamedTuple):
    """One analysis so far. Sums are over the blocks after warm-up."""

    states: State
    blocks: Int[Array, "*trials"]  # after warm-up; -1 at the start
    inclusion_sum: Float[Array, "*trials terms"]
    variance_sum: Float[Array, "*trials probes"]  # within blocks
    means: Float[Array, "*trials blocks chains probes"]
    ess: Float[Array, "*trials"]
    r_hat: Float[Array, "*trials"]


def sample(
    layout: Layout,
    effort: Effort,
    lanes: Lanes,
    keys: Array,
    targets: Target,
    probes: Float[Array, "trials effect_columns probes"],
) -> Sampled:
    active = lanes.active

    def start(key: Array, target: Target) -> tuple[Sampler, _Run]:
        chain_keys = jax.random.split(jax.random.fold_in(key, _MOST + 1), CHAINS)
        states = jax.vmap(initial_state, (0, None, None))(chain_keys, layout, target)
        sums = map(jnp.zeros, [layout.terms, PROBES, (_MOST, CHAINS, PROBES), (), ()])
        return build_sampler(layout, target), _Run(states, jnp.array(-1, int), *sums)

    def blocks_to_go(runs: _Run) -> Array:
        expected = jnp.where(
            runs.blocks < _FEWEST, _UNKNOWN, runs.blocks * (effort.draws / runs.ess - 1)
        )
        return jnp.where(active & (runs.blocks < _MOST) & (expected > 0), expected, 0)

    def step(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        runs, pool = carry
        need, index = lax.top_k(blocks_to_go(runs).astype(jnp.float32), lanes.sampling)
        inputs = take((samplers, runs, keys, probes), index)
        run, pairs = jax.vmap(_advance, (None, 0, 0, 0, 0))(effort, *inputs)
        index = jnp.where(need > 0, index, len(active))
        places = index[:, None], take(slots, run.blocks), np.arange(slots.shape[1])
        return put(runs, index, run), put(pool, places, pairs)

    samplers, runs = map_active(start, active, lanes.sampling, keys, targets)
    slots, columns = _reservoir(CHAINS * effort.sweeps * PAIRS), len(layout.effect_columns)
    pool = jnp.zeros((len(active), _FEWEST, slots.shape[1], 2, columns), jnp.float32)
    runs, pool = lax.while_loop(lambda c: jnp.any(blocks_to_go(c[0]) > 0), step, (runs, pool))
    return Sampled(
        jnp.moveaxis(pool, 3, 1).reshape(len(active), effort.kept, columns),
        runs.inclusion_sum / runs.blocks[:, None],
        jnp.minimum(runs.ess, effort.kept),
        runs.r_hat,
        (runs.blocks + 1) * CHAINS * effort.sweeps,
    )


def _reservoir(pairs: int) -> np.ndarray:
    """For each block and pair, its row in a pool that stays an even sample of the whole run.

    A row past the end drops the pair. Warm-up, block 0, is overwritten by block 1.
    """
    block = np.arange(_MOST + 1)[:, None]
    lot = (np.arange(pairs) * 0.6180339887 + block**2 * 0.4142135624) % 1
    return np.where(block <= _FEWEST, np.maximum(block - 1, 0), (lot * block).astype(int))


def run_block(
    effort: Effort, sampler: Sampler, states: State, key: Array
) -> tuple[State, Float[Array, "chains sweeps pairs 2 effect_columns"], Array]:
    """The chains' new states, their draws of the effect's coefficients, and the terms present."""
    layout = sampler.layout
    schedule = Schedule(effort.sweeps, thorough_jumps(layout) if effort.thorough else 0, PAIRS)
    keys = jax.random.split(key, CHAINS)
    states, trace = jax.vmap(sampler.run, (0, 0, None))(keys, states, schedule)
    scale = sampler.target.coef_sd[1]
    mean = layout.effect_part(trace.coef_mean)[:, :, None] * scale
    drawn = layout.effect_part(trace.coef) * scale
    return states, jnp.stack([drawn, 2 * mean - drawn], axis=3), trace.structure.included


def _advance(
    effort: Effort, sampler: Sampler, run: _Run, key: Array, probes: Array
) -> tuple[_Run, Float[Array, "pairs 2 effect_columns"]]:
    blocks = run.blocks + 1
    states, pairs, included = run_block(
        effort, sampler, run.states, jax.random.fold_in(key, blocks)
    )
    effects = pairs.reshape(CHAINS, -1, len(probes)) @ probes

    def add(total: Array, values: Array) -> Array:
        return jnp.where(blocks > 0, total + values, 0)

    inclusion = add(run.inclusion_sum, jnp.mean(included, (0, 1), dtype=float))
    variance = add(run.variance_sum, jnp.mean(jnp.var(effects, axis=1), axis=0))
    means = run.means.at[jnp.maximum(blocks - 1, 0)].set(jnp.mean(effects, axis=1), mode="drop")
    run = _Run(states, blocks, inclusion, variance, means, *_precision(blocks, means, variance))
    return run, pairs.reshape(-1, *pairs.shape[3:]).astype(jnp.float32)


def _precision(blocks: Array, means: Array, variance_sum: Array) -> tuple[Array, Array]:
    """ESS (the harmonic mean over the probes) and R-hat (their worst), from the block means."""
    count, filled = blocks * CHAINS, (np.arange(_MOST) < blocks)[:, None, None]
    offsets = jnp.where(filled, means - jnp.sum(means, axis=(0, 1)) / count, 0)
    scaled = offsets * lax.rsqrt(variance_sum / blocks + jnp.sum(offsets**2, axis=(0, 1)) / count)
    between = jnp.sum((jnp.sum(scaled, axis=0) / blocks) ** 2, axis=0) / (CHAINS - 1)

    # Autocovariances count up to the first that is negative. If none is, the chains may be stuck.
    flat = scaled.reshape(_MOST, -1)
    lagged = jnp.stack([jnp.vdot(flat[lag:], flat[: _MOST - lag]) for lag in range(_LAGS)])
    counted = jnp.cumprod(lagged > 0)
    error = (2 * lagged @ counted - lagged[0]) / (PROBES * count * (count - 1))
    error = jnp.maximum(error, counted[-1] * jnp.mean(between) / CHAINS)
    return 1 / error, jnp.sqrt(1 + jnp.max(between))
