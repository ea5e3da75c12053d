"""What a chain carries from step to step, and what a step reports."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fkjax.model.layout import Layout
from fkjax.model.prior import Structure

T = TypeVar("T")


class State(NamedTuple):
    structure: Structure
    coef: Float[Array, " columns"]  # in the all-candidates basis, in prior standard deviations
    variance: Float[Array, ""]


def put_block(layout: Layout, coef: Array, term: Array, block: Float[Array, " block"]) -> Array:
    """Write one of the `layout.blocks` into the coefficients."""
    anchor = (term >= len(layout.variables)).astype(term.dtype)
    coef = lax.dynamic_update_slice(coef, block[:1], (anchor,))
    return lax.dynamic_update_slice(coef, block[1:], (jnp.asarray(layout.starts)[term],))


def over_terms(layout: Layout, update: Callable[[Array, T], T], start: T) -> T:
    """Update each term in turn, but for factors: a jump and the joint draw see to them."""
    terms = jnp.asarray(np.flatnonzero(~layout.is_factor))
    return lax.fori_loop(0, len(terms), lambda i, carry: update(terms[i], carry), start)


class Move(IntEnum):
    KNOT_BIRTH = 0
    KNOT_DEATH = 1
    KNOT_RELOCATION = 2
    KNOT_REDRAW = 3
    TERM_BIRTH = 4
    TERM_DEATH = 5
    TERM_SWAP = 6


MOVE_NAMES = tuple(move.name.lower() for move in Move)


class MoveCounts(NamedTuple):
    proposed: Int[Array, " moves"]
    accepted: Int[Array, " moves"]

    @classmethod
    def zero(cls) -> "MoveCounts":
        return cls(jnp.zeros(len(Move), int), jnp.zeros(len(Move), int))

    def record(
        self, move: Int[Array, ""], possible: Bool[Array, ""], accepted: Bool[Array, ""]
    ) -> "MoveCounts":
        tried = (np.arange(len(Move)) == move) & possible
        return MoveCounts(self.proposed + tried, self.accepted + (tried & accepted))


# After a pass over the terms. The last is each term's probability of being present given the rest
# or, where that is not known, whether it is.
Updated = tuple[State, MoveCounts, Float[Array, " terms"]]
