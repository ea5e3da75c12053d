"""Sampling a batch of posteriors, each for as long as it needs to reach a stated precision.

Chains run in blocks of sweeps, of which the first is warm-up. Each step gives a block to the
analyses that have furthest to go, so the slow ones do not leave the other lanes idle.

Chains on a surrogate keep twice the draws, which are weighed by the true likelihood and resampled.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.engine.batching import Lanes, map_active, put, take
from fkjax.families.surrogate import Correction
from fkjax.kernels import corrected
from fkjax.kernels.importance import effective_share, resample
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
    thorough: bool = False  # joint jumps, and accept steps for weights, where the rest falls short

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
    corrections: Correction | None = None,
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
        inputs = take((samplers, runs, keys, probes, corrections), index)
        run, pairs = jax.vmap(_advance, (None, 0, 0, 0, 0, 0))(effort, *inputs)
        index = jnp.where(need > 0, index, len(active))
        places = index[:, None], take(slots, run.blocks), np.arange(slots.shape[1])
        return put(runs, index, run), put(pool, places, pairs)

    samplers, runs = map_active(start, active, lanes.sampling, keys, targets)
    slots = _reservoir(CHAINS * effort.sweeps * _pairs(effort, corrections))
    columns = layout.columns + layout.terms if corrections else len(layout.effect_columns)
    pool = jnp.zeros((len(active), _FEWEST, slots.shape[1], 2, columns), jnp.float32)
    runs, pool = lax.while_loop(lambda c: jnp.any(blocks_to_go(c[0]) > 0), step, (runs, pool))
    draws = jnp.moveaxis(pool, 3, 1).reshape(len(active), -1, columns)
    inclusion, ess = runs.inclusion_sum / runs.blocks[:, None], jnp.minimum(runs.ess, effort.kept)
    if corrections:
        weigh = partial(_weigh, layout, effort)
        draws, inclusion, effective = lanes.map(weigh, keys, targets, corrections, draws)
        ess = jnp.minimum(ess, effective)
    return Sampled(draws, inclusion, ess, runs.r_hat, (runs.blocks + 1) * CHAINS * effort.sweeps)


def _pairs(effort: Effort, correction: Correction | None) -> int:
    return 2 * PAIRS if correction and not effort.thorough else PAIRS


def _weigh(
    layout: Layout, effort: Effort, key: Array, target: Target, correction: Correction, pool: Array
) -> tuple[Array, Array, Array]:
    """Draws of the effect's coefficients, the terms' inclusion, and the weights' effective size."""
    coef, included = pool[:, : layout.columns], pool[:, layout.columns :]
    log_weights = jnp.zeros(len(pool))
    if not effort.thorough:
        log_weights = correction.log_weights(target.statistics, coef)
    u = jax.random.uniform(jax.random.fold_in(key, _MOST + 2))
    draws = layout.effect_part(coef)[resample(log_weights, u, effort.kept)] * target.coef_sd[1]
    effective = effective_share(log_weights) * len(pool)
    return draws.astype(pool.dtype), jax.nn.softmax(log_weights) @ included, effective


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


def _surrogate_block(
    effort: Effort, sampler: Sampler, states: State, key: Array, correction: Correction
) -> tuple[State, Array, Array]:
    """As `run_block`, but a draw has all the coefficients, and then the terms present."""
    layout, keys = sampler.layout, jax.random.split(key, CHAINS)
    shape = CHAINS, effort.sweeps, _pairs(effort, correction), 2
    if effort.thorough:  # a state holds scores in the place of coefficients
        walk = partial(
            corrected.walk, layout=layout, target=sampler.target, rounds=math.prod(shape[1:])
        )
        visits = jax.vmap(partial(walk, log_density=correction.log_density))(keys, start=states[:2])
        last = jax.tree.map(lambda each: each[:, -1], visits)
        states, included = (
            State(last.structure, last.scores, states.variance),
            visits.structure.included,
        )
        return states, jnp.dstack([visits.coef, included]).reshape(*shape, -1), included
    schedule = Schedule(effort.sweeps, 0, shape[2])
    states, trace = jax.vmap(sampler.run, (0, 0, None))(keys, states, schedule)
    coef = jnp.stack([trace.coef, 2 * trace.coef_mean[:, :, None] - trace.coef], axis=3)
    included = jnp.broadcast_to(trace.structure.included[:, :, None, None], (*shape, layout.terms))
    return states, jnp.concatenate([coef, included], axis=-1), trace.structure.included


def _advance(
    effort: Effort,
    sampler: Sampler,
    run: _Run,
    key: Array,
    probes: Array,
    correction: Correction | None,
) -> tuple[_Run, Float[Array, "pairs 2 effect_columns"]]:
    blocks = run.blocks + 1
    chains = effort, sampler, run.states, jax.random.fold_in(key, blocks)
    states, pairs, included = (
        _surrogate_block(*chains, correction) if correction else run_block(*chains)
    )
    coef = sampler.layout.effect_part(pairs[..., : sampler.layout.columns]) if correction else pairs
    effects = coef.reshape(CHAINS, -1, len(probes)) @ probes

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
