"""Sampling a batch of posteriors, each for as long as it needs to reach a stated precision.

Each step gives a block of sweeps to the analyses that have furthest to go, so a lane that falls
free is filled again at once.

An analysis keeps its draws in a reserve of fixed size. Chains on a surrogate keep twice the
draws, which are weighed by the true likelihood and resampled.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.engine import blocks, precision
from fkjax.engine.diagnostics import Mixing
from fkjax.engine.effort import CHAINS, PAIRS, Effort
from fkjax.engine.lanes import Lanes, put, take
from fkjax.engine.precision import Progress
from fkjax.families.surrogate import Correction
from fkjax.kernels.choice import select
from fkjax.kernels.importance import effective_share, resample
from fkjax.kernels.sampler import Sampler, build_sampler, initial_state
from fkjax.kernels.state import State
from fkjax.model.layout import Layout
from fkjax.model.target import Target
from fkjax.trial.decision import Stakes
from fkjax.trial.subspace import CHUNK, benefit_probability

_MOST = 128  # blocks after warm-up
_UNKNOWN = 30  # blocks to allow an analysis not yet measured, so that slow ones are found early


class Sampled(NamedTuple):
    draws: Float[Array, "*trials draws effect_columns"]  # of the effect's coefficients
    distinct: Int[Array, "*trials"]  # the draws after which they repeat
    inclusion: Float[Array, "*trials terms"]
    ess: Float[Array, "*trials"]
    needed: Float[Array, "*trials"]  # the ESS below which the analysis is imprecise
    r_hat: Float[Array, "*trials"]
    sweeps: Int[Array, "*trials"]
    lane_sweeps: Int[Array, ""]  # all that were computed for the batch, wanted or not


class Analysis(NamedTuple):
    """What stays fixed while one analysis is sampled."""

    key: Array
    sampler: Sampler
    probes: Float[Array, "effect_columns probes"]
    correction: Correction | None
    stakes: Stakes | None  # with rows that give a benefit, if the effort adapts to them


class Chains(NamedTuple):
    """One analysis so far. Sums are over the blocks after warm-up."""

    states: State
    blocks: Int[Array, "*trials"]  # after warm-up; -1 at the start
    inclusion_sum: Float[Array, "*trials chains terms"]
    mixing: Mixing
    ess: Float[Array, "*trials"]
    r_hat: Float[Array, "*trials"]
    wanted: Float[Array, "*trials"]
    benefit_sum: Float[Array, "*trials n"] | None


def start(layout: Layout, key: Array, target: Target) -> tuple[Sampler, State]:
    chain_keys = jax.random.split(jax.random.fold_in(key, _MOST + 1), CHAINS)
    states = jax.vmap(initial_state, (0, None, None))(chain_keys, layout, target)
    return build_sampler(layout, target), states


def sample(
    effort: Effort, lanes: Lanes, analyses: Analysis, states: State
) -> tuple[Chains, Array, Array]:
    """The runs, the reserves of their draws, and the steps that were taken."""
    layout, count = analyses.sampler.layout, len(lanes.active)

    def blocks_to_go(runs: Chains) -> Array:
        ess = jnp.minimum(runs.ess, runs.blocks * effort.block_draws)
        measured = runs.blocks >= effort.fewest
        # Past the full reserve, more blocks are for slow mixing alone.
        full = runs.blocks >= effort.blocks
        wanted = jnp.where(full, jnp.minimum(runs.wanted, effort.draws), runs.wanted)
        expected = jnp.where(measured, runs.blocks * (wanted / ess - 1), _UNKNOWN)
        return jnp.where(lanes.active & (runs.blocks < _MOST) & (expected > 0), expected, 0)

    def step(carry: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
        runs, reserve, steps = carry
        need, index = lax.top_k(blocks_to_go(runs).astype(jnp.float32), lanes.sampling)
        chosen = take(analyses, index)
        run, pairs = jax.vmap(partial(_advance, effort))(chosen, take(runs, index))
        index = jnp.where(need > 0, index, count)
        reserve = _keep(reserve, index, jnp.maximum(run.blocks, 1), pairs)
        if analyses.stakes:
            wanted = jax.vmap(partial(_wanted, effort))(chosen, run, take(reserve, index))
            run = run._replace(wanted=wanted)
        return put(runs, index, run), reserve, steps + 1

    pairs = blocks.surrogate_pairs(effort) if analyses.correction else PAIRS
    pairs *= CHAINS * effort.sweeps
    columns = layout.columns + layout.terms if analyses.correction else len(layout.effect_columns)
    reserve = jnp.zeros((count, effort.blocks, pairs, 2, columns), jnp.float32)
    first = _unsampled(effort, analyses, states), reserve, jnp.zeros((), int)
    return lax.while_loop(lambda carry: jnp.any(blocks_to_go(carry[0]) > 0), step, first)


def collect(
    effort: Effort, lanes: Lanes, analyses: Analysis, runs: Chains, reserves: Array, steps: Array
) -> Sampled:
    def one(analysis: Analysis, run: Chains, reserve: Array) -> Sampled:
        filled = jnp.clip(run.blocks, 1, effort.blocks)
        distinct = filled * effort.block_draws
        inclusion = jnp.mean(run.inclusion_sum, axis=0) / run.blocks
        # Each chunk of draws is spread evenly over the run, so whole chunks can repeat.
        place = np.arange(effort.kept) % distinct
        place = place % CHUNK * (distinct // CHUNK) + place // CHUNK
        ess = jnp.minimum(run.ess, distinct)
        if analysis.correction:
            draws, inclusion, effective = _weigh(effort, analysis, reserve, filled, place, distinct)
            ess = jnp.minimum(ess, effective)
        else:
            mirror, pair = jnp.divmod(place, distinct // 2)
            draws = reserve.reshape(-1, reserve.shape[-1])[2 * pair + mirror]
        sweeps = (run.blocks + 1) * CHAINS * effort.sweeps
        needed = jnp.minimum(run.wanted, effort.draws)
        return Sampled(draws, distinct, inclusion, ess, needed, run.r_hat, sweeps, sweeps)

    sampled = lanes.map(one, analyses, runs, reserves)
    return sampled._replace(lane_sweeps=steps * lanes.sampling * CHAINS * effort.sweeps)


def _unsampled(effort: Effort, analyses: Analysis, states: State) -> Chains:
    def zeros(*shape: int) -> Array:
        return jnp.zeros((len(states.coef), *shape))

    stakes, terms = analyses.stakes, analyses.sampler.layout.terms
    sums = zeros(CHAINS, terms), Mixing.empty(len(states.coef))
    benefit = None if stakes is None else jnp.zeros(stakes.weights.shape)
    return Chains(
        states,
        zeros().astype(int) - 1,
        *sums,
        zeros(),
        zeros(),
        zeros() + effort.draws,
        benefit,
    )


def _advance(
    effort: Effort, analysis: Analysis, run: Chains
) -> tuple[Chains, Float[Array, "pairs 2 columns"]]:
    key, sampler, probes, correction, stakes = analysis
    count = run.blocks + 1
    given = effort, sampler, run.states, jax.random.fold_in(key, count)
    if correction:
        states, pairs, included = blocks.surrogate_block(*given, correction)
    else:
        states, pairs, included = blocks.run_block(*given)
    coef = blocks.effect_of(sampler, pairs) if correction else pairs
    effects = coef.reshape(CHAINS, -1, len(probes)) @ probes

    def add(total: Array, values: Array) -> Array:
        return jnp.where(count > 0, total + values, 0)

    inclusion = add(run.inclusion_sum, jnp.mean(included, axis=1, dtype=float))
    mixing = select(count > 0, run.mixing.add(effects, count), run.mixing)
    ess, r_hat = mixing.ess_and_r_hat(count)
    benefit = run.benefit_sum
    if stakes and benefit is not None:
        block = coef.reshape(-1, len(probes)).astype(jnp.float32)
        benefit = add(benefit, benefit_probability(block, stakes.rows, stakes.rules.margin))
    run = Chains(states, count, inclusion, mixing, ess, r_hat, run.wanted, benefit)
    return run, pairs.reshape(-1, *pairs.shape[3:]).astype(jnp.float32)


def _wanted(effort: Effort, analysis: Analysis, run: Chains, reserve: Array) -> Array:
    draws = reserve.reshape(-1, reserve.shape[-1])
    if analysis.correction:
        draws = blocks.effect_of(analysis.sampler, draws).astype(reserve.dtype)
    stakes: Any = analysis.stakes
    benefit, inclusion = jax.tree.map(
        lambda a: a / run.blocks, (run.benefit_sum, run.inclusion_sum)
    )
    progress = Progress(run.blocks, run.ess, benefit, inclusion, draws)
    return precision.wanted_draws(analysis.sampler.layout, effort, stakes, progress)


def _weigh(
    effort: Effort, analysis: Analysis, reserve: Array, filled: Array, place: Any, distinct: Array
) -> tuple[Array, Array, Array]:
    """Draws of the effect's coefficients, the terms' inclusion, and the weights' effective size."""
    key, sampler, _, correction, _ = analysis
    reserve, columns = reserve.reshape(len(reserve), -1, reserve.shape[-1]), sampler.layout.columns

    def weigh_block(block: Array, log_weights: Array) -> Array:
        if effort.thorough or correction is None:
            return log_weights.at[block].set(0)
        coef = reserve[block, :, :columns].astype(float)  # or rounding would choose other draws
        found = correction.log_weights(sampler.target.statistics, coef)
        return log_weights.at[block].set(found)

    log_weights = lax.fori_loop(
        0, filled, weigh_block, jnp.full(reserve.shape[:2], -jnp.inf, float)
    ).ravel()
    reserve, u = (
        reserve.reshape(len(log_weights), -1),
        jax.random.uniform(jax.random.fold_in(key, _MOST + 2)),
    )
    draws = blocks.effect_of(sampler, reserve[resample(log_weights, (place + u) / distinct)])
    inclusion = jax.nn.softmax(log_weights) @ reserve[:, columns:]
    return draws.astype(reserve.dtype), inclusion, effective_share(log_weights) * len(reserve)


def _keep(reserves: Array, index: Array, blocks: Array, pairs: Array) -> Array:
    """A block fills its own row of a reserve, or overwrites warm-up. Once that is full, its pairs
    are scattered over the rows or dropped, so that it stays an even sample of the whole run.
    """
    rows, places, block = (
        reserves.shape[1],
        np.arange(reserves.shape[2]),
        np.arange(_MOST + 1)[:, None],
    )
    lots = ((places * 0.6180339887 + block**2 * 0.4142135624) % 1 * block).astype(int)

    def scatter(_: Array, reserves: Array) -> Array:
        lanes = jnp.where(blocks > rows, index, len(reserves))
        return put(reserves, (lanes[:, None], take(lots, blocks), places), pairs)

    reserves = put(reserves, (index, blocks - 1), pairs)
    return lax.fori_loop(0, jnp.any(blocks > rows).astype(int), scatter, reserves)
