"""From the reserves of finished chains to the draws that a look is given."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.engine import blocks
from fkjax.engine.chains import RESAMPLING, Analysis, Chains, Stock, keys_of
from fkjax.engine.effort import CHAINS, Effort
from fkjax.engine.lanes import Lanes, take
from fkjax.kernels.importance import effective_share, resample
from fkjax.runtime.compiler import once
from fkjax.trial.subspace import CHUNK


class Sampled(NamedTuple):
    draws: Float[Array, "*trials draws effect_columns"]  # of the coefficients of benefit
    distinct: Int[Array, "*trials"]  # the draws after which they repeat
    inclusion: Float[Array, "*trials terms"]
    ess: Float[Array, "*trials"]
    needed: Float[Array, "*trials"]  # the ESS below which the analysis is imprecise
    r_hat: Float[Array, "*trials"]
    sweeps: Int[Array, "*trials"]
    lane_sweeps: Int[Array, ""]  # all that were computed for the batch, wanted or not


def collect(effort: Effort, lanes: Lanes, analyses: Analysis, stock: Stock, sign: Any) -> Sampled:
    def one(trial: Array, analysis: Analysis, run: Chains) -> Sampled:
        filled, (inclusion, ess, r_hat) = jnp.clip(run.blocks, 1, effort.blocks), run.measured
        distinct = filled * effort.block_draws
        inclusion, ess = jnp.mean(inclusion, axis=0) / run.blocks, jnp.minimum(ess, distinct)
        # Each chunk of draws is spread evenly over the run, so whole chunks can repeat.
        chunks, kept = distinct // CHUNK, effort.kept // CHUNK
        first = once(lambda: np.arange(kept) % chunks, (kept,), int)
        place = (first[:, None] + np.arange(CHUNK) * chunks).ravel()
        if analysis.correction:
            weights = _log_weights(effort, analysis, stock.reserves, trial, filled)
            u = jax.random.uniform(keys_of(analysis.key, RESAMPLING)[0])
            chosen = resample(weights, (place + u) / distinct)
            draws = blocks.effect_of(analysis.sampler, take(flat, (trial, chosen)))
            terms = take(flat, trial)[:, analysis.sampler.layout.columns :]
            inclusion = jax.nn.softmax(weights) @ terms
            ess = jnp.minimum(ess, effective_share(weights) * len(weights))
        else:
            mirrored = 2 * place >= distinct
            draws = take(flat, (trial, jnp.where(mirrored, 2 * place - distinct + 1, 2 * place)))
        draws = draws.astype(flat.dtype) * jnp.asarray(sign, flat.dtype)
        sweeps, needed = (run.blocks + effort.warm_up) * each, jnp.minimum(run.wanted, effort.draws)
        return Sampled(draws, distinct, inclusion, ess, needed, r_hat, sweeps, sweeps)

    count, width, each = len(lanes.active), stock.reserves.shape[-1], CHAINS * effort.sweeps
    flat = stock.reserves.reshape(count, -1, width)
    sampled = lanes.map(one, np.arange(count), analyses, stock.runs)
    return sampled._replace(lane_sweeps=stock.steps * lanes.sampling * each)


def _log_weights(
    effort: Effort, analysis: Analysis, reserves: Array, trial: Array, filled: Array
) -> Float[Array, " draws"]:
    """Of a surrogate's draws, by the true likelihood."""
    sampler, correction = analysis.sampler, analysis.correction

    def weigh(block: Array, log_weights: Array) -> Array:
        if effort.thorough or correction is None:
            return log_weights.at[block].set(0)
        coef = take(reserves, (trial, block))[..., : sampler.layout.columns]
        # In float32, rounding would choose other draws on another device.
        coef = coef.reshape(-1, coef.shape[-1]).astype(float)
        key = jax.random.fold_in(keys_of(analysis.key, RESAMPLING)[1], block)
        points = correction.with_scores(key, coef)
        return log_weights.at[block].set(correction.log_weights(sampler.target.statistics, points))

    none = jnp.full((effort.blocks, 2 * reserves.shape[2]), -jnp.inf, float)
    return lax.fori_loop(0, filled, weigh, none).ravel()
