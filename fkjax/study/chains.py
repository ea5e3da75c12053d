"""Sampling a batch of posteriors, each for as long as it needs to reach a stated precision."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state, thorough_jumps
from fkjax.kernels.state import State
from fkjax.model.layout import Layout
from fkjax.model.target import Target
from fkjax.study.batching import Mask, for_active, map_active, put, take

CHAINS = 4
PAIRS = 2  # of coefficient draws in each sweep, mirrored about their conditional mean
PROBES = 16  # patients at whom precision is measured
_LEAST, _MOST = 7, 28  # blocks of sweeps; the first sixth, at least one, is warm-up


@jax.tree_util.register_static
@dataclass(frozen=True)
class Effort:
    draws: int  # each analysis is to be as precise as this many independent draws
    thorough: bool  # longer blocks with joint jumps, for the posteriors that mix slowly

    @property
    def sweeps(self) -> int:
        """Kept from each block. The fewest blocks give half as many draws again as `draws`."""
        return max(8, math.ceil(1.5 * self.draws / ((_LEAST - 1) * CHAINS * PAIRS * 2)))

    @property
    def kept(self) -> int:
        return (_LEAST - 1) * CHAINS * self.sweeps * PAIRS * 2

    @property
    def thinning(self) -> int:
        return 4 if self.thorough else 1

    def floats_held(self, layout: Layout) -> int:
        return _MOST * CHAINS * self.sweeps * (PAIRS + 1) * len(layout.effect_columns)


class Sampled(NamedTuple):
    draws: Float[Array, "*trials draws effect_columns"]  # of the effect's coefficients
    inclusion: Float[Array, "*trials terms"]
    ess: Float[Array, "*trials"]
    r_hat: Float[Array, "*trials"]
    sweeps: Int[Array, "*trials"]


class _Block(NamedTuple):
    coef: Float[Array, "*blocks chains sweeps pairs_and_mean effect_columns"]
    inclusion: Float[Array, "*blocks terms"]
    probe_mean: Float[Array, "*blocks chains probes"]
    probe_variance: Float[Array, "*blocks chains probes"]


class _Progress(NamedTuple):
    states: State
    blocks: _Block
    count: Int[Array, " trials"]
    ess: Float[Array, " trials"]


def sample(
    layout: Layout,
    effort: Effort,
    lanes: int,
    active: Mask,
    keys: Array,
    targets: Target,
    probes: Float[Array, "trials effect_columns probes"],
) -> Sampled:
    def start(key: Array, target: Target) -> tuple[Sampler, State]:
        chain_keys = jax.random.split(jax.random.fold_in(key, _MOST), CHAINS)
        states = jax.vmap(initial_state, (0, None, None))(chain_keys, layout, target)
        return build_sampler(layout, target), states

    samplers, states = map_active(start, active, lanes, keys, targets)

    def needy(progress: _Progress) -> Mask:
        short = (progress.count < _LEAST) | (progress.ess < effort.draws)
        return active & short & (progress.count < _MOST)

    def advance(index: Array, progress: _Progress) -> _Progress:
        count = take(progress.count, index)
        inputs = take((samplers, progress.states, keys, probes), index)
        states, block = jax.vmap(_run_block, (None, 0, 0, 0, 0, 0))(effort, count, *inputs)
        return progress._replace(
            states=put(progress.states, index, states),
            blocks=put(progress.blocks, (index, count), block),
            count=put(progress.count, index, count + 1),
        )

    def one_round(progress: _Progress) -> _Progress:
        running = needy(progress)
        progress = for_active(advance, running, lanes, progress)
        moments = progress.count, progress.blocks.probe_mean, progress.blocks.probe_variance
        due = running & (progress.count >= _LEAST)
        ess = map_active(lambda *a: _precision(*a)[0], due, lanes, *moments, into=progress.ess)
        return progress._replace(ess=ess)

    trials, columns = len(active), len(layout.effect_columns)
    blocks = _Block(
        jnp.zeros((trials, _MOST, CHAINS, effort.sweeps, PAIRS + 1, columns), jnp.float32),
        jnp.zeros((trials, _MOST, layout.terms)),
        *jnp.zeros((2, trials, _MOST, CHAINS, probes.shape[-1])),
    )
    progress = _Progress(states, blocks, jnp.zeros(trials, int), jnp.zeros(trials))
    progress = lax.while_loop(lambda p: jnp.any(needy(p)), one_round, progress)
    return jax.vmap(_collect, (None, 0, 0))(effort, progress.count, progress.blocks)


def _run_block(
    effort: Effort, number: Array, sampler: Sampler, states: State, key: Array, probes: Array
) -> tuple[State, _Block]:
    layout = sampler.layout
    jumps = thorough_jumps(layout) if effort.thorough else 0
    schedule = Schedule(effort.sweeps * effort.thinning, jumps, PAIRS)
    keys = jax.random.split(jax.random.fold_in(key, number), CHAINS)
    states, trace, _ = jax.vmap(sampler.run, (0, 0, None))(keys, states, schedule)
    trace = jax.tree.map(lambda a: a[:, :: effort.thinning], trace)

    scale = sampler.target.coef_sd[1]
    mean = trace.coef_mean[:, :, None, layout.effect_columns] * scale
    deviation = trace.coef[..., layout.effect_columns] * scale - mean
    coef = jnp.concatenate([mean, deviation], axis=2)
    at_probes = coef @ probes
    variance = jnp.var(at_probes[:, :, 0], axis=1) + jnp.mean(at_probes[:, :, 1:] ** 2, axis=(1, 2))
    inclusion = jnp.mean(trace.structure.included, axis=(0, 1), dtype=float)
    return states, _Block(
        coef.astype(jnp.float32), inclusion, jnp.mean(at_probes[:, :, 0], axis=1), variance
    )


def _kept(count: Array) -> tuple[Array, Array]:
    """The first block after warm-up, and a mask of the blocks from there on."""
    first = jnp.maximum(count // 6, 1)
    return first, (np.arange(_MOST) >= first) & (np.arange(_MOST) < count)


def _precision(count: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """ESS (the harmonic mean over the probes) and R-hat (their worst), from the block means."""
    kept = _kept(count)[1][:, None, None]
    blocks = jnp.sum(kept) * CHAINS
    offsets = jnp.where(kept, means - jnp.sum(means * kept, axis=(0, 1)) / blocks, 0)
    total = jnp.sum(variances * kept + offsets**2, axis=(0, 1)) / blocks
    scaled = offsets / jnp.sqrt(total)

    flat = scaled.reshape(_MOST, -1)
    lag = np.abs(np.subtract.outer(np.arange(_MOST), np.arange(_MOST)))
    by_lag = jnp.zeros(_MOST).at[lag].add(flat @ flat.T) / len(total)
    error = jnp.sum(by_lag * jnp.cumprod(by_lag > 0)) / (blocks * (blocks - 1))
    between = jnp.sum((jnp.sum(scaled, axis=0) / jnp.sum(kept)) ** 2, axis=0) / (CHAINS - 1)
    return 1 / error, jnp.sqrt(1 + jnp.max(between))


def _collect(effort: Effort, count: Array, blocks: _Block) -> Sampled:
    """The same number of draws from every analysis, spread evenly over its run."""
    first, kept = _kept(count)
    per_block = CHAINS * effort.sweeps * PAIRS
    pair = first * per_block + np.arange(effort.kept // 2) * (count - first) // (_LEAST - 1)
    rows = blocks.coef.reshape(-1, blocks.coef.shape[-1])
    mean_row = pair // PAIRS * (PAIRS + 1)
    mean, deviation = take(rows, mean_row), take(rows, mean_row + 1 + pair % PAIRS)
    ess, r_hat = _precision(count, blocks.probe_mean, blocks.probe_variance)
    return Sampled(
        jnp.concatenate([mean + deviation, mean - deviation]),
        kept.astype(float) @ blocks.inclusion / jnp.sum(kept),
        jnp.minimum(ess, effort.kept),
        r_hat,
        count * CHAINS * effort.sweeps * effort.thinning,
    )
