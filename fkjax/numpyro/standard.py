"""The start and the step of the standard model, which draws the noise too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fkjax.kernels.sampler import Schedule, initial_state, thorough_jumps
from fkjax.kernels.state import MoveCounts, State
from fkjax.numpyro.block import Block
from fkjax.numpyro.sites import to_coef, to_values


@jax.jit
def start(key: Array, block: Block) -> dict[str, Array]:
    sampler, keys = block.sampler, jax.random.split(key)
    return _sites(keys[0], block, initial_state(keys[1], sampler.layout, sampler.target))


@jax.jit
def step(key: Array, block: Block, sites: dict[str, Array]) -> tuple[dict[str, Array], MoveCounts]:
    sampler, values, keys = block.sampler, block.values(sites), jax.random.split(key)
    coef = to_coef(sampler.layout, sampler.target, values)
    state = State(values.structure, coef, sites[block.noise_site] ** 2)
    state, trace = sampler.run(keys[0], state, Schedule(1, thorough_jumps(sampler.layout)))[:2]
    return _sites(keys[1], block, state), jax.tree.map(lambda counts: counts[0], trace.moves)


def _sites(key: Array, block: Block, state: State) -> dict[str, Array]:
    sampler = block.sampler
    values = to_values(key, sampler.layout, sampler.target, state.structure, state.coef)
    return block.site_values(values) | {block.noise_site: jnp.sqrt(state.variance)}
