"""One block of sweeps, in all the chains of one analysis."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from fkjax.engine.effort import CHAINS, Effort
from fkjax.kernels import corrected
from fkjax.kernels.sampler import Sampler, Schedule, Trace
from fkjax.kernels.state import State
from fkjax.likelihoods.surrogate import Correction

_PER_LEAP = 4  # draws for each Hamiltonian trajectory, where there are any

Block = tuple[State, Float[Array, "chains sweeps pairs 2 columns"], Shaped[Array, "chains _ terms"]]


def run_block(effort: Effort, sampler: Sampler, states: State, keys: Array) -> Block:
    """The chains' new states, their draws of the effect's coefficients, and terms' inclusion."""
    states, coef, trace = mirrored(sampler, states, keys, effort.schedule(sampler.layout))
    return states, effect_of(sampler, coef), trace.inclusion


def surrogate_block(
    effort: Effort, sampler: Sampler, states: State, keys: Array, correction: Correction
) -> Block:
    """A draw has all the coefficients, in prior standard deviations, and then the terms present."""
    shape = CHAINS, effort.sweeps, surrogate_pairs(effort), 2
    if effort.thorough:
        given = sampler.layout, sampler.target, correction.log_density, math.prod(shape[1:])
        states, visits = jax.vmap(partial(corrected.advance, *given, _PER_LEAP))(keys, states)
        included, coef = visits.structure.included, visits.coef[..., : sampler.layout.columns]
        return states, jnp.dstack([coef, included]).reshape(*shape, -1), included
    states, coef, trace = mirrored(sampler, states, keys, effort.schedule(sampler.layout, shape[2]))
    included = trace.structure.included
    terms = jnp.broadcast_to(included[:, :, None, None], (*shape, sampler.layout.terms))
    return states, jnp.concatenate([coef, terms], axis=-1), included


def surrogate_pairs(effort: Effort) -> int:
    """Twice the usual, for draws that are yet to be weighed."""
    return effort.pairs * (1 if effort.thorough else 2)


def effect_of(sampler: Sampler, draws: Array) -> Array:
    """The effect's coefficients, from draws that start with all the coefficients."""
    layout = sampler.layout
    return layout.effect_part(draws[..., : layout.columns]) * layout.effect_part(
        sampler.target.coef_sd
    )


def mirrored(
    sampler: Sampler, states: State, keys: Array, schedule: Schedule
) -> tuple[State, Array, Trace]:
    states, trace = jax.vmap(sampler.run, (0, 0, None))(keys, states, schedule)
    mirror = 2 * trace.coef_mean[:, :, None] - trace.coef
    return states, jnp.stack([trace.coef, mirror], axis=3), trace
