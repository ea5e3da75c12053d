"""The step for a model that is linear and Gaussian in the predictor: one sweep of the sampler."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.kernels.sampler import Schedule, build_sampler, thorough_jumps
from fkjax.kernels.state import MoveCounts, State
from fkjax.model.layout import Layout
from fkjax.model.target import Target, sufficient_statistics
from fkjax.numpyro.sites import Values, to_coef, to_values


def step(
    key: Array,
    layout: Layout,
    target: Target,
    design: Float[Array, "columns n"],
    residuals: Callable[[Array], Array],
    values: Values,
) -> tuple[Values, MoveCounts]:
    """Offsets, weights and noise are all in the standardised residuals, so the variance is one."""
    response, slope = jax.linearize(residuals, target.centre * design[0])
    whitened = -jax.vmap(slope)(design * target.coef_sd[:, None])
    statistics = sufficient_statistics(whitened, response, jnp.ones(len(response)))
    return _sweep(key, layout, target._replace(statistics=statistics), values)


@jax.jit  # so that models share its trace
def _sweep(key: Array, layout: Layout, target: Target, values: Values) -> tuple[Values, MoveCounts]:
    sampler, keys = build_sampler(layout, target, tabulate=False), jax.random.split(key)
    state = State(values.structure, to_coef(layout, target, values), jnp.ones(()))
    schedule = Schedule(1, thorough_jumps(layout), noise=False)
    state, trace = sampler.run(keys[0], state, schedule)[:2]
    values = to_values(keys[1], layout, target, state.structure, state.coef)
    return values, jax.tree.map(lambda counts: counts[0], trace.moves)
