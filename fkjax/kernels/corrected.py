"""Moves on a quadratic surrogate of the likelihood, corrected to the true density by accept steps.

Under the surrogate, a structure's coefficients are a linear function of standard normal `scores`.
The posterior of structure and scores is then the surrogate's, times the ratio of the true density
to the surrogate one. The sampler's jump changes the structure at fixed scores, and is accepted a
second time on that ratio (delayed acceptance). An elliptical slice changes the scores. Both are
valid however poor the surrogate is, provided that it does not depend on the current terms.

A likelihood's own parameters add scores. The surrogate may suit those badly, as it does a scale
with its random effects, so some rounds then add a Hamiltonian trajectory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from fkjax.kernels import gaussian, hamiltonian, jump
from fkjax.kernels.choice import metropolis, select
from fkjax.kernels.gaussian import Factor
from fkjax.kernels.state import MoveCounts, State
from fkjax.model.layout import Layout
from fkjax.model.prior import Structure
from fkjax.model.target import Target

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 16
_MOST_SHRINKS = 50


class Visit(NamedTuple):
    """Where a round of a jump and a slice ends."""

    structure: Structure
    scores: Float[Array, "*rounds columns"]
    coef: Float[Array, "*rounds columns"]  # followed by any further scores
    log_ratio: Float[Array, "*rounds"]
    counts: MoveCounts  # since the first round
    diverging: Array


def thorough_rounds(layout: Layout) -> int:
    """The rounds that make one draw: two for each term, within limits."""
    return int(np.clip(2 * layout.terms, _FEWEST_ROUNDS, _MOST_ROUNDS))


def factorise(layout: Layout, target: Target, structure: Structure) -> Factor:
    gram = gaussian.pad_gram(target.statistics.gram, layout.width)
    bands = jump.bands_of(layout, target, structure)
    return gaussian.factorise_present(layout, gram, jnp.ones(()), bands)


def walk(
    key: Array,
    layout: Layout,
    target: Target,
    log_density: Callable[[Array], Array],
    start: tuple[Structure, Array],
    rounds: int,
    *,
    climbing: ArrayLike = False,
    jumps: int = 1,
    per_leap: int = 0,
) -> Visit:
    """`log_density` is the true log likelihood of the coefficients, and `start` has the scores.

    A round's `jumps` are accepted together. A trajectory ends every `per_leap` rounds.
    """
    columns, prior = layout.columns, target.structure_prior

    def one_jump(carry: Any, u: Array) -> tuple[Any, None]:
        return jump.jump(
            u, carry[0], carry[1], layout, prior, partial(factorise, layout, target)
        ), None

    def coefficients(factor: Factor, scores: Array) -> Array:
        coef = gaussian.draw(factor, jnp.append(scores[:columns], 0.0)[None])[0]
        return jnp.append(coef, scores[columns:])

    @jax.jit
    def log_ratio(factor: Factor, scores: Array) -> Array:
        coef = coefficients(factor, scores)
        ratio = log_density(coef) - target.statistics.log_density(coef[:columns])
        # From far out in a tail, the true posterior leads back much sooner than the ratio does.
        ratio -= climbing * (scores @ scores) / 2
        return factor.flagged(jnp.where(jnp.isnan(ratio), -jnp.inf, ratio))

    def one_round(carry: Any, numbers: Any) -> tuple[Any, Visit]:
        (current, scores, ratio, counts), (u_jump, u_slice, other) = carry, numbers
        if not layout.fixed:
            moved, tried = lax.scan(one_jump, (current, counts), u_jump[1:].reshape(jumps, -1))[0]
            new_ratio = log_ratio(moved.factor, scores)
            current, ratio, accepted = select(
                metropolis(u_jump[0], new_ratio - ratio),
                (moved, new_ratio, tried.accepted),
                (current, ratio, counts.accepted),
            )
            counts = MoveCounts(tried.proposed, accepted)
        scores, ratio = _slice(u_slice, scores, other, ratio, partial(log_ratio, current.factor))
        return arrive((current, scores, ratio, counts), jnp.array(False))

    def arrive(carry: Any, diverging: Array) -> tuple[Any, Visit]:
        current, scores, ratio, counts = carry
        coef = coefficients(current.factor, scores)
        return carry, Visit(current.structure, scores, coef, ratio, counts, diverging)

    def rounds_and_leap(carry: Any, numbers: Any) -> tuple[Any, Visit]:
        (current, scores, _, counts), visits = lax.scan(one_round, carry, numbers[:-1])
        own_ratio = partial(log_ratio, current.factor)
        scores, ratio, diverging = hamiltonian.leap(numbers[-1][-1], scores, own_ratio)
        carry, last = arrive((current, scores, ratio, counts), diverging)
        return carry, jax.tree.map(lambda each, own: each.at[-1].set(own), visits, last)

    keys, jumping = jax.random.split(key), 1 + jumps * jump.uniforms_needed(layout)
    u = jax.random.uniform(keys[0], (rounds, jumping + 2 + _MOST_SHRINKS))
    numbers = *jnp.split(u, [jumping], axis=1), jax.random.normal(keys[1], (rounds, len(start[1])))
    current, scores = jump.Collapsed(start[0], factorise(layout, target, start[0])), start[1]
    first = current, scores, log_ratio(current.factor, scores), MoveCounts.zero()
    if not per_leap:
        return lax.scan(one_round, first, numbers)[1]
    numbers = *numbers, jax.random.split(jax.random.fold_in(key, 2), rounds)
    grouped = tuple(each.reshape(-1, per_leap, *each.shape[1:]) for each in numbers)
    visits = lax.scan(rounds_and_leap, first, grouped)[1]
    return jax.tree.map(lambda each: each.reshape(rounds, *each.shape[2:]), visits)


def advance(
    layout: Layout,
    target: Target,
    log_density: Callable[[Array], Array],
    rounds: int,
    per_leap: int,
    key: Array,
    state: State,
) -> tuple[State, Visit]:
    """One chain's `walk`. Its state holds scores in the place of coefficients."""
    per_leap *= target.own is not None
    visits = walk(key, layout, target, log_density, state[:2], rounds, per_leap=per_leap)
    structure, scores = jax.tree.map(lambda each: each[-1], visits[:2])
    return State(structure, scores, state.variance), visits


def with_own_scores(states: State, extra: int) -> State:
    """First states, with a score for each of a likelihood's own parameters."""
    zeros = jnp.zeros((*states.coef.shape[:-1], extra))
    return states._replace(coef=jnp.concatenate([states.coef, zeros], axis=-1))


def _slice(
    u: Array, scores: Array, other: Array, ratio: Array, log_ratio: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Murray, Adams and MacKay's elliptical slice sampler. Giving up leaves the scores alone."""
    level, first = ratio + jnp.log(u[0]), 2 * np.pi * u[1]

    def point_at(angle: Array) -> Array:
        return scores * jnp.cos(angle) + other * jnp.sin(angle)

    def shrink(bracket: Any, lot: Array) -> tuple[Any, Array]:
        angle, lower, upper = bracket
        lower, upper = jnp.where(angle < 0, angle, lower), jnp.where(angle < 0, upper, angle)
        return (lower + (upper - lower) * lot, lower, upper), angle

    def searching(carry: Any) -> Array:
        tries, *_, found = carry
        return (tries < _MOST_SHRINKS) & ~(found > level)

    def try_next(carry: Any) -> Any:
        bracket, angle = shrink(carry[1], u[2 + carry[0]])
        return carry[0] + 1, bracket, point_at(angle), log_ratio(point_at(angle))

    def in_turn() -> Any:
        return lax.while_loop(searching, try_next, (0, whole, scores, -jnp.inf))[2:]

    def at_once() -> tuple[Array, Array]:
        """The same, where a GPU would wait for its host to learn when to stop."""
        points = jax.vmap(point_at)(lax.scan(shrink, whole, u[2:], unroll=5)[1])
        ratios = jax.vmap(log_ratio)(points)
        return points[best := jnp.argmax(ratios > level)], ratios[best]

    whole = first, first - 2 * np.pi, first
    point, found = lax.platform_dependent(cpu=in_turn, default=at_once)
    return select(found > level, (point, found), (scores, ratio))
