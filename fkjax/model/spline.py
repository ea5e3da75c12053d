"""Clamped B-splines on [0, 1] with a fixed number of slots.

Unused knots are parked at 1, where they add basis functions that are zero everywhere.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.model.layout import Layout
from fkjax.runtime.compiler import once

_JUST_BELOW_ONE = np.nextafter(1.0, 0.0)


def evaluate(
    layout: Layout, knots: Float[Array, " candidates"], x: Float[Array, " n"]
) -> Float[Array, "width n"]:
    """The basis functions at `x`."""
    return _blossom(layout, knots, jnp.minimum(x, _JUST_BELOW_ONE), [x] * layout.degree)


def embedding(
    layout: Layout, candidates: Float[Array, " candidates"], active: Bool[Array, " candidates"]
) -> Float[Array, "width width"]:
    """Column j writes the active knots' basis function j in the basis of all candidates.

    This is knot insertion (the Oslo algorithm). The matrix is lower triangular.
    """
    slot = np.arange(layout.candidates)
    rank = jnp.sum(active & (slot < slot[:, None]), axis=1)
    placed = active & (rank == slot[:, None])
    knots = jnp.min(jnp.where(placed, candidates, 1.0), axis=1, initial=1.0)
    fine, first = _clamp(layout, candidates), int(layout.pinned)
    start, *points = (fine[first + r : first + r + layout.width] for r in range(layout.degree + 1))
    return once(lambda: _blossom(layout, knots, start, points), (layout.width,) * 2).T


def by_piece(
    layout: Layout, embeddings: Float[Array, "terms width width"], included: Bool[Array, " terms"]
) -> Float[Array, "pieces width width"]:
    """An absent term's are zero, and a factor's slots map to themselves."""
    if layout.is_factor.any():
        embeddings = jnp.where(layout.is_factor[:, None, None], np.eye(layout.width), embeddings)
        embeddings, included = embeddings[layout.piece_term], included[layout.piece_term]
    return embeddings * included[:, None, None]


def _clamp(layout: Layout, knots: Array) -> Array:
    return jnp.pad(knots, layout.degree + 1, constant_values=(0.0, 1.0))


def _blossom(layout: Layout, knots: Array, start: Array, points: Sequence[Array]) -> Array:
    """The Cox-de Boor recurrence from the interval of `start`, with its own point at each level."""
    t = _clamp(layout, knots)[:, None]
    values = ((t[:-1] <= start) & (start < t[1:])).astype(start.dtype)
    for level, x in enumerate(points, start=1):
        left, right = t[: -level - 1], t[level + 1 :]
        span = t[level:] - t[:-level]
        scaled = values * jnp.where(span > 0, 1 / jnp.where(span > 0, span, 1), 0)
        values = (x - left) * scaled[:-1] + (right - x) * scaled[1:]
    return values[int(layout.pinned) :]
