"""One Hamiltonian trajectory in scores that are standard normal, but for a log ratio.

The normal part is followed exactly, by turning, and the ratio's slope gives kicks between turns
(Shahbaba, Lan, Johnson and Neal's split). The step's size is random, so nothing needs tuning.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from fkjax.kernels.choice import metropolis, select

_STEPS = 10
_SHORTEST, _LONGEST = 0.04, 0.32
_DIVERGENT = 1000.0  # an error in the energy, as for NUTS


def leap(
    key: Array, scores: Float[Array, " size"], log_ratio: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The new scores, their log ratio, and whether the trajectory diverged."""
    keys = jax.random.split(key)
    u, momentum = jax.random.uniform(keys[0], (2,)), jax.random.normal(keys[1], scores.shape)
    size = _SHORTEST * (_LONGEST / _SHORTEST) ** u[0]

    def step(carry: Any, number: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        place, speed = carry
        ratio, slope = jax.value_and_grad(log_ratio)(place)
        speed += size / 2 * slope * (number > 0)
        energy = (place @ place + speed @ speed) / 2 - ratio
        speed += size / 2 * slope
        cos, sin = jnp.cos(size), jnp.sin(size)
        return (place * cos + speed * sin, speed * cos - place * sin), (place, ratio, energy)

    places, ratios, energies = lax.scan(step, (scores, momentum), jnp.arange(_STEPS + 1))[1]
    error = energies[-1] - energies[0]
    kept = select(metropolis(u[1], -error), (places[-1], ratios[-1]), (scores, ratios[0]))
    return *kept, ~(error < _DIVERGENT)
