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

_EVEN = 0.97  # the effective share of a pilot's weights, from which they matter less than chance


class Sampled(NamedTuple):
    draws: Float[Array, "*trials draws effect_columns"]  # of the coefficients of benefit
    distinct: Int[Array, "*trials"]  # the draws after which they repeat
    inclusion: Float[Array, "*trials terms"]
    ess: Float[Array, "*trials"]
    needed: Float[Array, "*trials"]  # the ESS below which the analysis is imprecise
    r_hat: Float[Array, "*trials"]
    sweeps: Int[Array, "*trials"]
    lane_sweeps: Int[Array, ""]  # all that were computed for the batch, wanted or not


def collect(
    effort: Effort, lanes: Lanes, analyses: Analysis, stock: Stock, sign: Any, ranks: bool
) -> Sampled:
    """If the posterior only `ranks` subgroups for a test, weights that are even are left out."""

    def one(trial: Array, analysis: Analysis, run: Chains) -> Sampled:
        filled, (inclusion, ess, r_hat) = jnp.clip(run.blocks, 1, effort.blocks), run.measured
        distinct = filled * effort.block_draws
        inclusion, ess = jnp.mean(inclusion, axis=0) / run.blocks, jnp.minimum(ess, distinct)
        # Each chunk of draws is spread evenly over the run, so whole chunks can repeat.
        chunks, kept = distinct // CHUNK, effort.kept // CHUNK
        first = once(lambda: np.arange(kept) % chunks, (kept,), int)
        place = (first[:, None] + np.arange(CHUNK) * chunks).ravel()
        if analysis.correction:
            weights = _log_weights(effort, analysis, stock.reserves, trial, filled, ranks)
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
    effort: Effort, analysis: Analysis, reserves: Array, trial: Array, filled: Array, ranks: bool
) -> Float[Array, " draws"]:
    """Of a surrogate's draws, by the true likelihood."""
    sampler, correction = analysis.sampler, analysis.correction

    def of_block(block: Any, pairs: Any = None) -> Array:
        assert correction is not None
        coef = take(reserves, (trial, block))[:pairs, :, : sampler.layout.columns]
        # In float32, rounding would choose other draws on another device.
        coef = coef.reshape(-1, coef.shape[-1]).astype(float)
        key = jax.random.fold_in(keys_of(analysis.key, RESAMPLING)[1], block)
        return correction.log_weights(sampler.target.statistics, correction.with_scores(key, coef))

    even = jnp.where(np.arange(effort.blocks)[:, None] < filled, 0.0, -jnp.inf)
    even = jnp.broadcast_to(even, (effort.blocks, 2 * reserves.shape[2]))
    if effort.thorough:
        return even.ravel()
    if effort.adaptive and effort.direct:
        filled = jnp.where(ranks & (effective_share(of_block(0, CHUNK // 2)) > _EVEN), 0, filled)
    return lax.fori_loop(0, filled, lambda k, found: found.at[k].set(of_block(k)), even).ravel()
