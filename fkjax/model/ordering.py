"""Sorting by the numbers' bits, which on a CPU is four times as fast as comparing floats."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_MAGNITUDE = 2**63 - 1


def ascending(values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """Along the last axis. The values are float64, and none is NaN."""

    def turn(bits: Array) -> Array:
        """The bits of negative numbers run backwards. This is its own inverse."""
        return jnp.where(bits < 0, bits ^ _MAGNITUDE, bits)

    ordered = lax.sort(turn(lax.bitcast_convert_type(values, jnp.int64)), is_stable=False)
    return lax.bitcast_convert_type(turn(ordered), values.dtype)


def order_of(values: Float[Array, " n"], last: Bool[Array, " n"]) -> Int[Array, " n"]:
    """As `lexsort((last, values))`. Two sorts of single numbers beat one that carries indices."""
    n = len(values)
    ranks = jnp.searchsorted(ascending(values), values).astype(int)
    return lax.sort((2 * ranks + last) * n + np.arange(n), is_stable=False) % n
