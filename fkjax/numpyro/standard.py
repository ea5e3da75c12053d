"""The start and the step of the standard model, which draws the noise too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fkjax.kernels.sampler import initial_state
from fkjax.kernels.state import MoveCounts
from fkjax.numpyro.block import Block
from fkjax.numpyro.exact import sweep
from fkjax.numpyro.sites import Values, to_values


@jax.jit
def start(key: Array, block: Block) -> dict[str, Array]:
    layout, target, keys = block.sampler.layout, block.sampler.target, jax.random.split(key)
    state = initial_state(keys[1], layout, target)
    values = to_values(keys[0], layout, target, state.structure, state.coef)
    return _sites(block, values, state.variance)


@jax.jit
def step(key: Array, block: Block, sites: dict[str, Array]) -> tuple[dict[str, Array], MoveCounts]:
    variance = sites[block.noise_site] ** 2
    values, moves, variance = sweep(key, block.sampler, variance, block.values(sites))
    return _sites(block, values, variance), moves


def _sites(block: Block, values: Values, variance: Array) -> dict[str, Array]:
    return block.site_values(values) | {block.noise_site: jnp.sqrt(variance)}
