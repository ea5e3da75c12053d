"""The step for any other model: moves on a Gaussian approximation, corrected to the true density.

Under the approximation, a structure's coefficients are a linear function of standard normal
`scores`. The posterior of structure and scores is then the approximation's, times the ratio of the
true density to the approximate one. The sampler's jump changes the structure at fixed scores, and
is accepted a second time on that ratio (delayed acceptance). An elliptical slice changes the
scores. Both are valid however poor the approximation is, provided that it does not depend on the
current terms: it follows them in warm-up only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.kernels import gaussian, jump
from fkjax.kernels.choice import metropolis, select
from fkjax.kernels.gaussian import Factor
from fkjax.kernels.sampler import Sampler
from fkjax.kernels.state import MoveCounts
from fkjax.model.layout import Layout
from fkjax.model.prior import Structure
from fkjax.model.target import Target
from fkjax.numpyro.sites import Values, to_values

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 16  # of a jump and a slice; between them, two for each term
_MOST_SHRINKS = 50
_FIRST_SPREAD = 0.1  # in prior standard deviations
_CLIMB, _SETTLE = 0.2, 0.4  # the shares of warm-up spent seeking the mode, and before averaging


class Region(NamedTuple):
    """Where the approximation should hold: the moments of each patient's linear predictor."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]

    @classmethod
    def around(cls, predictor: Array, target: Target) -> "Region":
        return cls(predictor, jnp.full_like(predictor, (_FIRST_SPREAD * target.coef_sd[0]) ** 2))

    def follow(self, predictor: Array, steps: Array, warmup: Array) -> "Region":
        rate = jnp.where(steps < warmup, 1 / jnp.maximum(steps - _SETTLE * warmup + 2, 2), 0)
        change = predictor - self.mean
        variance = (1 - rate) * (self.variance + rate * change**2)
        return Region(self.mean + rate * change, variance)


def step(
    key: Array,
    sampler: Sampler,
    design: Float[Array, "columns n"],
    log_density: Callable[[Array], Array],
    values: Values,
    region: Region,
    clock: tuple[Array, Array],
) -> tuple[Values, MoveCounts, Region]:
    """The `clock` has the steps taken so far, and the steps of warm-up."""
    layout, target, (steps, warmup) = sampler.layout, sampler.target, clock
    scaled, offset = design * target.coef_sd[:, None], target.centre * design[0]
    gram = _approximate(layout, scaled, offset, log_density, region)
    padded = gaussian.pad_gram(gram, layout.width)
    climbing = steps < _CLIMB * warmup

    def factorise(structure: Structure) -> Factor:
        return gaussian.factorise(padded, jnp.ones(()), jump.bands_of(layout, target, structure))

    def coefficients(factor: Factor, scores: Array) -> Array:
        return gaussian.draw(factor, jnp.append(scores, 0.0)[None])[0]

    @jax.jit
    def log_ratio(factor: Factor, scores: Array) -> Array:
        coef = coefficients(factor, scores)
        augmented = jnp.append(coef, -1.0)
        ratio = log_density(offset + coef @ scaled) + augmented @ gram @ augmented / 2
        # From far out in a tail, the true posterior leads back much sooner than the ratio does.
        ratio -= climbing * scores @ scores / 2
        return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)

    def one_round(carry: Any, numbers: Any) -> tuple[Any, None]:
        (current, scores, ratio, counts), (u_jump, u_slice, other) = carry, numbers
        if not layout.fixed:
            prior = target.structure_prior
            moved, tried = jump.jump(u_jump[1:], current, counts, layout, prior, factorise)
            new_ratio = log_ratio(moved.factor, scores)
            current, ratio, accepted = select(
                metropolis(u_jump[0], new_ratio - ratio),
                (moved, new_ratio, tried.accepted),
                (current, ratio, counts.accepted),
            )
            counts = MoveCounts(tried.proposed, accepted)
        scores, ratio = _slice(
            u_slice, scores, other, ratio, lambda s: log_ratio(current.factor, s)
        )
        return (current, scores, ratio, counts), None

    keys, rounds = jax.random.split(key, 3), np.clip(2 * layout.terms, _FEWEST_ROUNDS, _MOST_ROUNDS)
    u = jax.random.uniform(keys[0], (rounds, 1 + jump.uniforms_needed(layout) + 2 + _MOST_SHRINKS))
    z = jax.random.normal(keys[1], (rounds, layout.columns))
    current = jump.Collapsed(values.structure, factorise(values.structure))
    scores = (jnp.append(values.raw, -1.0) @ current.factor.root)[:-1]
    start = current, scores, log_ratio(current.factor, scores), MoveCounts.zero()
    numbers = *jnp.split(u, [1 + jump.uniforms_needed(layout)], axis=1), z
    (current, scores, ratio, counts), _ = lax.scan(one_round, start, numbers)

    coef, found = coefficients(current.factor, scores), jnp.isfinite(ratio)
    region = select(found, region.follow(offset + coef @ scaled, steps, warmup), region)
    # A chain that is still outside the support after warm-up must not pass for a posterior.
    lost = values._replace(raw=jnp.where(steps < warmup, values.raw, jnp.nan))
    moved = to_values(keys[2], layout, target, current.structure, coef)
    return select(found, moved, lost), counts, region


def _approximate(
    layout: Layout, design: Array, offset: Array, log_density: Callable[..., Array], region: Region
) -> Float[Array, "augmented augmented"]:
    """The Gram matrix of a working response and weights, from the slopes at the region's edges.

    A secant, unlike a second derivative, also finds the curvature of a density with kinks.
    """
    spread = jnp.sqrt(region.variance)
    edges = jnp.stack([region.mean - spread, region.mean + spread])
    below, above = jax.vmap(jax.grad(log_density))(edges)
    weight, slope = jnp.maximum((below - above) / (2 * spread), 0), (below + above) / 2
    weight, slope = (jnp.where(jnp.isfinite(weight + slope), each, 0) for each in (weight, slope))
    precision = (design * weight) @ design.T
    shift = design @ (slope + weight * (region.mean - offset))
    # The corner cancels in every ratio, but must keep each structure's matrix positive definite.
    # This bound holds as no embedding stretches a squared length more than `width` times.
    root = jnp.linalg.cholesky(precision + np.eye(layout.columns) / layout.width)
    corner = 2 * jnp.sum(jax.scipy.linalg.solve_triangular(root, shift, lower=True) ** 2)
    return jnp.vstack([jnp.column_stack([precision, shift]), jnp.append(shift, corner)])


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
