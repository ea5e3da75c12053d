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
from fkjax.engine.effort import CHAINS, Effort
from fkjax.engine.lanes import Lanes, put, take
from fkjax.engine.precision import Progress
from fkjax.kernels import variates
from fkjax.kernels.choice import select
from fkjax.kernels.corrected import with_own_scores
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state
from fkjax.kernels.state import State
from fkjax.likelihoods.surrogate import Correction
from fkjax.model.layout import Layout
from fkjax.model.target import Target
from fkjax.runtime.compiler import repeat
from fkjax.trial.decision import Stakes
from fkjax.trial.subspace import Benefit

_MOST = 128  # blocks after warm-up
_UNKNOWN = 30  # blocks to allow an analysis not yet measured, so that slow ones are found early
_WARM_UP = 8  # sweeps of the noise, where nothing jumps
_STARTING, RESAMPLING = _MOST + 1, _MOST + 2  # the streams after those of the blocks

Reserves = Float[Array, "trials blocks pairs 2 columns"]


class Analysis(NamedTuple):
    """What stays fixed while one analysis is sampled."""

    sampler: Sampler
    probes: Float[Array, "effect_columns probes"]
    correction: Correction | None
    key: Any = None
    # If the effort adapts to them, and with rows that give a benefit:
    stakes: Stakes | None = None
    settled: Any = None  # whether the test has settled the action, whatever the draws


class Measured(NamedTuple):
    """Of the blocks so far, after warm-up."""

    inclusion_sum: Float[Array, "*blocks chains terms"]
    ess: Float[Array, "*blocks"]
    r_hat: Float[Array, "*blocks"]


class Chains(NamedTuple):
    """One analysis so far. What the stakes do not bear on runs up to the blocks that are `made`."""

    states: State
    mixing: Mixing
    made: Int[Array, "*trials"]
    history: Measured  # after each block of the reserve
    blocks: Int[Array, "*trials"]  # that count, after warm-up; -1 before it
    measured: Measured
    benefit_sum: Float[Array, "*trials n"] | None
    wanted: Float[Array, "*trials"]


class Stock(NamedTuple):
    runs: Chains
    reserves: Reserves
    steps: Int[Array, ""]  # that the lanes have taken


def start(layout: Layout, key: Array, target: Target) -> tuple[Sampler, State]:
    sampler, keys = build_sampler(layout, target), keys_of(key, _STARTING)
    states = jax.vmap(initial_state, (0, None, None))(keys, layout, target)
    if layout.fixed and target.noise_shape is not None:  # whose first state takes no lots
        states = jax.vmap(sampler.run, (0, 0, None))(keys, states, Schedule(_WARM_UP))[0]
    return sampler, states


def keys_of(key: Array, stream: Any) -> Array:
    return variates.numbered(key, stream * CHAINS + jnp.arange(CHAINS))


def unsampled(effort: Effort, analyses: Analysis, states: State, rows: Array) -> Chains:
    layout, count = analyses.sampler.layout, len(rows)

    def zeros(*shape: int) -> Array:
        return jnp.zeros((count, *shape))

    def nothing(*shape: int) -> Measured:
        return Measured(zeros(*shape, CHAINS, layout.terms), zeros(*shape), zeros(*shape))

    if effort.thorough and analyses.correction:
        states = with_own_scores(states, analyses.correction.extra)
    none = zeros().astype(int) - effort.warm_up
    benefit = zeros(rows.shape[-1]) if effort.adaptive else None
    made = states, Mixing.empty(count), none, nothing(effort.blocks)
    return Chains(*made, none, nothing(), benefit, zeros() + effort.draws)


def empty_reserves(effort: Effort, analyses: Analysis) -> Reserves:
    layout, count = analyses.sampler.layout, len(analyses.probes)
    pairs = blocks.surrogate_pairs(effort) if analyses.correction else effort.pairs
    columns = layout.columns + layout.terms if analyses.correction else len(layout.effect_columns)
    shape = count, effort.blocks, pairs * CHAINS * effort.sweeps, 2, columns
    return jnp.zeros(shape, jnp.float32)


def sample(
    effort: Effort, lanes: Lanes, analyses: Analysis, runs: Chains, reserves: Reserves
) -> Stock:
    def to_go(stock: Stock) -> Array:
        return jnp.where(lanes.active, _blocks_to_go(effort, stock.runs), 0).astype(jnp.float32)

    def step(stock: Stock) -> Stock:
        need, index = lax.top_k(to_go(stock), lanes.sampling)
        chosen = take(analyses, index)
        run, pairs = jax.vmap(partial(_advance, effort))(chosen, take(stock.runs, index))
        index = jnp.where(need > 0, index, len(lanes.active))
        reserves = _keep(stock.reserves, index, jnp.maximum(run.blocks, 1), pairs)
        if analyses.stakes:
            run = jax.vmap(partial(_weigh_stakes, effort, reserves))(index, chosen, run, pairs)
        return Stock(put(stock.runs, index, run), reserves, stock.steps + 1)

    begun = Stock(runs, reserves, jnp.zeros((), int))
    return lax.while_loop(lambda stock: jnp.any(to_go(stock) > 0), step, begun)


def rewind(effort: Effort, lanes: Lanes, analyses: Analysis, stock: Stock, blank: Chains) -> Chains:
    """Of chains that were run for other stakes, count the blocks that these would have run.

    A block's draws never depend on the stakes, so `sample` then ends as it would have from `blank`.
    A reserve that has overflowed has lost some of its first draws, and starts again.
    """

    def one(trial: Array, analysis: Analysis, made: Chains, none: Chains) -> Chains:
        def count_next(run: Chains) -> Chains:
            pairs = take(stock.reserves, (trial, run.blocks))
            run = run._replace(blocks=run.blocks + 1, measured=take(run.history, run.blocks))
            return _weigh_stakes(effort, stock.reserves, trial, analysis, run, pairs)

        def goes_on(run: Chains) -> Array:
            return (run.blocks < run.made) & (_blocks_to_go(effort, run) > 0)

        first = made._replace(blocks=0 * none.blocks, benefit_sum=none.benefit_sum)
        return lax.while_loop(goes_on, count_next, select(made.made > effort.blocks, none, first))

    return lanes.map(one, np.arange(len(lanes.active)), analyses, stock.runs, blank)


def _blocks_to_go(effort: Effort, runs: Chains) -> Array:
    ess = jnp.minimum(runs.measured.ess, runs.blocks * effort.block_draws)
    # Past the full reserve, more blocks are for slow mixing alone.
    full = runs.blocks >= effort.blocks
    wanted = jnp.where(full, jnp.minimum(runs.wanted, effort.draws), runs.wanted)
    expected = jnp.where(runs.blocks >= effort.fewest, runs.blocks * (wanted / ess - 1), _UNKNOWN)
    return jnp.where((runs.blocks < _MOST) & (expected > 0), expected, 0)


def _advance(
    effort: Effort, analysis: Analysis, run: Chains
) -> tuple[Chains, Float[Array, "pairs 2 columns"]]:
    sampler, probes, correction, key, *_ = analysis
    count = run.blocks + 1
    given = effort, sampler, run.states, keys_of(key, count)
    if correction:
        states, pairs, included = blocks.surrogate_block(*given, correction)
    else:
        states, pairs, included = blocks.run_block(*given)
    coef = blocks.effect_of(sampler, pairs) if correction else pairs
    effects = coef.reshape(CHAINS, -1, len(probes)) @ probes

    inclusion = run.measured.inclusion_sum + jnp.mean(included, axis=1, dtype=float)
    mixing = select(count > 0, run.mixing.add(effects, count), run.mixing)
    measured = Measured(jnp.where(count > 0, inclusion, 0), *mixing.ess_and_r_hat(count))
    newest = np.arange(1, effort.blocks + 1) == count
    history = jax.vmap(select, (0, None, 0))(newest, measured, run.history)
    run = Chains(states, mixing, count, history, count, measured, run.benefit_sum, run.wanted)
    return run, pairs.reshape(-1, *pairs.shape[3:]).astype(jnp.float32)


def _weigh_stakes(
    effort: Effort, reserves: Array, trial: Array, analysis: Analysis, run: Chains, pairs: Array
) -> Chains:
    """With the draws that are wanted after the newest block, whose `pairs` are given."""
    sampler, stakes = analysis.sampler, analysis.stakes
    assert stakes is not None

    def effect(pairs: Array) -> Array:
        own = pairs.reshape(-1, pairs.shape[-1])
        return blocks.effect_of(sampler, own).astype(own.dtype) if analysis.correction else own

    newest = Benefit(sampler.layout, sampler.target.basis, effect(pairs))
    total = run.benefit_sum + newest.probability(stakes.rows, stakes.rules.margin)  # type: ignore[operator]
    total, (inclusion, ess, _) = jnp.where(run.blocks > 0, total, 0), run.measured
    means = total / run.blocks, inclusion / run.blocks
    progress = Progress(run.blocks, ess, *means, lambda k: effect(take(reserves, (trial, k))))
    wanted = precision.wanted_draws(sampler.layout, effort, stakes, analysis.settled, progress)
    return run._replace(benefit_sum=total, wanted=wanted)


def _keep(reserves: Array, index: Array, blocks: Array, pairs: Array) -> Array:
    """A block fills its own row of a reserve, or overwrites warm-up. Once that is full, its pairs
    are scattered over the rows or dropped, so that it stays an even sample of the whole run.
    """
    rows, places = reserves.shape[1], np.arange(reserves.shape[2])
    block = np.arange(_MOST + 1)[:, None]
    lots = ((places * 0.6180339887 + block**2 * 0.4142135624) % 1 * block).astype(int)

    def scatter(_: Array, reserves: Array) -> Array:
        lanes = jnp.where(blocks > rows, index, len(reserves))
        return put(reserves, (lanes[:, None], take(lots, blocks), places), pairs)

    reserves = put(reserves, (index, blocks - 1), pairs)
    return repeat(jnp.any(blocks > rows).astype(int), 1, scatter, reserves)
