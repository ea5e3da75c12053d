"""Random numbers in bulk.

The steps take uniforms and normals rather than keys: one call to the generator for many sweeps
costs a tenth as much, to run and to compile, as a key for each choice.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

Shape = tuple[int, ...]


def count(shapes: Sequence[Shape]) -> int:
    return sum(map(math.prod, shapes))


def numbered(key: Array, numbers: Int[Array, " keys"]) -> Array:
    """A key for each number, with no hashing: Threefry's streams are independent for any two keys.

    `key` itself must not be used again.
    """
    steps = jnp.asarray(numbers, jnp.uint32)[:, None] * np.array([0, 1], np.uint32)
    return jax.random.wrap_key_data(jax.random.key_data(key) + steps, impl="threefry2x32")


def random_words(key: Array, rows: int, shapes: Sequence[Shape]) -> Int[Array, "rows words"]:
    """Rows of 32-bit words, each enough to fill `shapes`."""
    pairs = (count(shapes) + 1) // 2
    bits = jax.random.bits(key, (rows, pairs), jnp.uint64)
    return lax.bitcast_convert_type(bits, jnp.int32).reshape(rows, 2 * pairs)


def deal(numbers: Array, shapes: Sequence[Shape]) -> list[Array]:
    parts = jnp.split(numbers, np.cumsum([math.prod(shape) for shape in shapes]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]


def uniform(words: Array) -> Array:
    """Strictly between 0 and 1."""
    return (words.astype(float) + 0.5) * 2.0**-32 + 0.5


def normal(words: Array) -> Array:
    """Standard normals from 24 bits each: symmetric, and cut off at 5.4 standard deviations."""
    signed = ((words >> 8).astype(jnp.float32) + 0.5) * 2.0**-23
    return math.sqrt(2) * lax.erf_inv(signed).astype(float)
