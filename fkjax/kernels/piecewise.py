"""One linear spline's evidence and coefficients, in a single pass over its candidates.

Its coefficients are its values at its knots, and only neighbouring ones are coupled. So they are
integrated out from left to right, with no matrix at all. The anchor is integrated out last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float


class Nodes(NamedTuple):
    """A term's likelihood given the others, at its lower end, its candidates and its upper end."""

    place: Float[Array, " nodes"]
    own: Float[Array, " nodes"]  # the precision's diagonal
    left: Float[Array, " nodes"]  # and what couples each with the one before
    cross: Float[Array, " nodes"]  # and with the anchor
    shift: Float[Array, " nodes"]


class Eliminated(NamedTuple):
    """At each knot, the row of the factor that belongs to the knot before it."""

    active: Bool[Array, " nodes"]
    precision: Float[Array, " nodes"]  # 1 where there is no such coefficient
    following: Float[Array, " nodes"]
    cross: Float[Array, " nodes"]
    shift: Float[Array, " nodes"]
    anchor: Float[Array, " 2"]  # its precision and shift, with the term integrated out

    @property
    def log_evidence(self) -> Float[Array, ""]:
        fit = jnp.sum(self.shift**2 / self.precision - jnp.log(self.precision))
        return (fit + self.anchor[1] ** 2 / self.anchor[0] - jnp.log(self.anchor[0])) / 2


def nodes_of(gram: Float[Array, "augmented augmented"], candidates: Array, pinned: bool) -> Nodes:
    """`gram` is in units of the noise, with the anchor first and the response last.

    One more node, far beyond the others, closes the last piece.
    """
    inner = gram[1:-1, 1:-1]
    rows = jnp.diagonal(inner), jnp.append(0, jnp.diagonal(inner, 1)), gram[0, 1:-1], gram[-1, 1:-1]
    place = jnp.concatenate([jnp.zeros(1), candidates, np.array([1.0, 2.0])])
    return Nodes(place, *(jnp.pad(row, (int(pinned), 1)) for row in rows))


def eliminate(
    nodes: Nodes, anchor: Float[Array, " 2"], pinned: bool, included: Array, knots: Array
) -> Eliminated:
    # The first node at 1 is the upper end. Any later ones stand for candidates lost to ties.
    upper = (nodes.place[1:] >= 1) & (nodes.place[1:] > nodes.place[:-1])
    active = (jnp.pad(knots, (0, 2)) | upper) & included

    def step(
        carry: tuple[Array, ...], node: tuple[Array, ...]
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """From a knot on, a value is the knot's own plus a slope times the distance."""
        start, held, level, mixed, slope, cross, crossed, shift, shifted = carry
        knot, before, place, own, left, new_cross, new_shift = node
        is_knot, near, far = knot > 0, before - start, place - start
        level += own + 2 * left
        mixed += own * far + left * (near + far)
        slope += (own * far + 2 * left * near) * far
        cross, crossed = cross + new_cross, crossed + new_cross * far
        shift, shifted = shift + new_shift, shifted + new_shift * far

        # If this node is a knot, the slope gives way to its value, and the last knot's goes.
        run = 1 / jnp.where(is_knot, far, 1)
        next_own, next_cross, next_shift = slope * run**2, crossed * run, shifted * run
        following, free = mixed * run - next_own, is_knot & (held > 0)
        row = (
            jnp.where(free, level - 2 * following - next_own + 1, 1),
            *(jnp.where(free, x, 0) for x in (following, cross - next_cross, shift - next_shift)),
        )
        ratio = row[1] / row[0]
        shares = next_cross - ratio * row[2], 0, next_shift - ratio * row[3], 0
        fresh: tuple[Any, ...] = place, 1.0, next_own - ratio * row[1], 0, 0, *shares
        old = start, held, level, mixed, slope, cross, crossed, shift, shifted
        return tuple(jnp.where(is_knot, a, b) for a, b in zip(fresh, old, strict=True)), row

    zero = jnp.zeros(())
    sums = nodes.own[0], zero, zero, nodes.cross[0], zero, nodes.shift[0], zero
    first: tuple[Array, ...] = zero, zero + (not pinned), *sums
    # Floats, since a choice by an array of booleans would not vectorise.
    steps = active.astype(float), nodes.place[:-1], *(each[1:] for each in nodes)
    precision, following, cross, shift = lax.scan(step, first, steps)[1]
    taken = jnp.array([jnp.sum(cross * each / precision) for each in (cross, shift)])
    return Eliminated(active, precision, following, cross, shift, anchor + np.array([1, 0]) - taken)


def draw(
    nodes: Nodes, found: Eliminated, pinned: bool, z: Float[Array, " block"]
) -> Float[Array, " block"]:
    """The anchor, and then the term's coefficients in the basis of all its candidates."""
    anchor = found.anchor[1] / found.anchor[0] + z[0] * lax.rsqrt(found.anchor[0])
    index = np.arange(len(found.active))
    # The row at a knot is that of the knot before, whose own normal it takes.
    earlier = lax.cummax(jnp.append(0, jnp.where(found.active, index + 1, 0)[:-1]))
    noise = jnp.pad(z[1:], (int(pinned), 0))[earlier] * lax.rsqrt(found.precision)
    alone = (found.shift - found.cross * anchor) / found.precision + noise

    def step(
        carry: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        """Leftwards. `value` is that at the start of the piece, and `slope` the piece's."""
        (value, slope), (is_knot, alone, ratio, length, distance) = carry, row
        new = alone - ratio * value
        slope = jnp.where(is_knot, (value - new) / length, slope)
        value = jnp.where(is_knot, new, value)
        return (value, slope), value + slope * distance

    start = nodes.place[earlier]
    rows = (
        found.active,
        alone,
        found.following / found.precision,
        nodes.place[1:] - start,
        nodes.place[:-1] - start,
    )
    values = lax.scan(step, (jnp.zeros(()), jnp.zeros(())), rows, reverse=True)[1]
    real = jnp.append(True, nodes.place[:-2] < 1)
    return jnp.append(anchor, (values * real)[int(pinned) :])
