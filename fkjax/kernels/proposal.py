"""One reversible-jump proposal for one term, drawn from the mix of knot and term moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fkjax.kernels import knot_moves, term_moves
from fkjax.kernels.choice import select
from fkjax.kernels.knot_moves import Knots, Uniforms
from fkjax.kernels.state import Move
from fkjax.model.layout import Layout
from fkjax.model.prior import StructurePrior

TERM_MOVE_SHARE = 0.3  # of the proposals, when terms may be absent


class Proposal(NamedTuple):
    included: Bool[Array, ""]
    knots: Knots
    log_hastings: Float[Array, ""]
    move: Int[Array, ""]


def uniforms_needed(layout: Layout) -> int:
    return layout.candidates + 5


def propose(
    u: Uniforms,
    included: Bool[Array, ""],
    knots: Knots,
    prior: StructurePrior,
    term: Int[Array, ""],
) -> Proposal:
    """The choice of move never depends on the state, so it drops out of the ratio."""
    usable, rest = prior.usable[term], u[2:]
    move = jnp.minimum(jnp.floor(6 * u[1]).astype(int), int(Move.KNOT_REDRAW))  # redraws get half
    offer = knot_moves.redraw(rest, knots, prior, term)
    for kind, local in (
        (Move.KNOT_BIRTH, knot_moves.birth),
        (Move.KNOT_DEATH, knot_moves.death),
        (Move.KNOT_RELOCATION, knot_moves.relocation),
    ):
        offer = select(move == kind, local(rest, knots, usable), offer)
    moved, log_hastings = offer
    changes = included & jnp.any(moved != knots)
    of_knots = Proposal(included, moved, jnp.where(changes, log_hastings, -jnp.inf), move)
    of_term = Proposal(
        ~included,
        *term_moves.birth_or_death(rest, included, knots, prior, term),
        jnp.where(included, int(Move.TERM_DEATH), int(Move.TERM_BIRTH)),
    )
    return select(prior.averaged & ((u[0] < TERM_MOVE_SHARE) | ~jnp.any(usable)), of_term, of_knots)
