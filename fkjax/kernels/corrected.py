"""Moves on a quadratic surrogate of the likelihood, corrected to the true density by accept steps.

Under the surrogate, a structure's coefficients are a linear function of standard normal `scores`.
The posterior of structure and scores is then the surrogate's, times the ratio of the true density
to the surrogate one. The sampler's jump changes the structure at fixed scores, and is accepted a
second time on that ratio (delayed acceptance). An elliptical slice changes the scores. Both are
valid however poor the surrogate is, provided that it does not depend on the current terms.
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

from fkjax.kernels import gaussian, jump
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
    coef: Float[Array, "*rounds columns"]
    log_ratio: Float[Array, "*rounds"]
    counts: MoveCounts  # since the first round


def thorough_rounds(layout: Layout) -> int:
    """The rounds that make one draw: two for each term, within limits."""
    return int(np.clip(2 * layout.terms, _FEWEST_ROUNDS, _MOST_ROUNDS))


def factorise(layout: Layout, target: Target, structure: Structure) -> Factor:
    gram = gaussian.pad_gram(target.statistics.gram, layout.width)
    return gaussian.factorise(gram, jnp.ones(()), jump.bands_of(layout, target, structure))


def walk(
    key: Array,
    layout: Layout,
    target: Target,
    log_density: Callable[[Array], Array],
    start: tuple[Structure, Array],
    rounds: int,
    climbing: ArrayLike = False,
) -> Visit:
    """`log_density` is the true log likelihood of the coefficients, and `start` has the scores."""

    def coefficients(factor: Factor, scores: Array) -> Array:
        return gaussian.draw(factor, jnp.append(scores, 0.0)[None])[0]

    @jax.jit
    def log_ratio(factor: Factor, scores: Array) -> Array:
        coef = coefficients(factor, scores)
        ratio = log_density(coef) - target.statistics.log_density(coef)
        # From far out in a tail, the true posterior leads back much sooner than the ratio does.
        ratio -= climbing * (scores @ scores) / 2
        return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)

    def one_round(carry: Any, numbers: Any) -> tuple[Any, Visit]:
        (current, scores, ratio, counts), (u_jump, u_slice, other) = carry, numbers
        if not layout.fixed:
            prior, factor_of = target.structure_prior, partial(factorise, layout, target)
            moved, tried = jump.jump(u_jump[1:], current, counts, layout, prior, factor_of)
            new_ratio = log_ratio(moved.factor, scores)
            current, ratio, accepted = select(
                metropolis(u_jump[0], new_ratio - ratio),
                (moved, new_ratio, tried.accepted),
                (current, ratio, counts.accepted),
            )
            counts = MoveCounts(tried.proposed, accepted)
        scores, ratio = _slice(u_slice, scores, other, ratio, partial(log_ratio, current.factor))
        visit = Visit(
            current.structure, scores, coefficients(current.factor, scores), ratio, counts
        )
        return (current, scores, ratio, counts), visit

    keys, jumping = jax.random.split(key), 1 + jump.uniforms_needed(layout)
    u = jax.random.uniform(keys[0], (rounds, jumping + 2 + _MOST_SHRINKS))
    z = jax.random.normal(keys[1], (rounds, layout.columns))
    current, scores = jump.Collapsed(start[0], factorise(layout, target, start[0])), start[1]
    first = current, scores, log_ratio(current.factor, scores), MoveCounts.zero()
    return lax.scan(one_round, first, (*jnp.split(u, [jumping], axis=1), z))[1]


def advance(
    layout: Layout,
    target: Target,
    log_density: Callable[[Array], Array],
    rounds: int,
    key: Array,
    state: State,
) -> tuple[State, Visit]:
    """One chain's `walk`. Its state holds scores in the place of coefficients."""
    visits = walk(key, layout, target, log_density, state[:2], rounds)
    structure, scores = jax.tree.map(lambda each: each[-1], visits[:2])
    return State(structure, scores, state.variance), visits


def _slice(
    u: Array, scores: Array, other: Array, ratio: Array, log_ratio: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Murray, Adams and MacKay's elliptical slice sampler. Giving up leaves the scores alone."""
    level, first = ratio + jnp.log(u[0]), 2 * np.pi * u[1]

    def searching(carry: Any) -> Array:
        tries, *_, found = carry
        return (tries < _MOST_SHRINKS) & ~(found > level)

    def shrink(carry: Any) -> Any:
        tries, angle, lower, upper, _, _ = carry
        point = scores * jnp.cos(angle) + other * jnp.sin(angle)
        lower, upper = jnp.where(angle < 0, angle, lower), jnp.where(angle < 0, upper, angle)
        following = lower + (upper - lower) * u[2 + tries]
        return tries + 1, following, lower, upper, point, log_ratio(point)

    start: Any = 0, first, first - 2 * np.pi, first, scores, -jnp.inf
    *_, point, found = lax.while_loop(searching, shrink, start)
    return select(found > level, (point, found), (scores, ratio))
