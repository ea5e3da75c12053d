"""The step for any other model: the corrected kernel, on a surrogate that is fitted in warm-up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.kernels import corrected
from fkjax.kernels.choice import select
from fkjax.kernels.state import MoveCounts
from fkjax.likelihoods.surrogate import secant, surrogate_gram
from fkjax.model.target import Target
from fkjax.numpyro.conditional import Conditional
from fkjax.numpyro.sites import Values, to_values

_FIRST_SPREAD = 0.1  # in prior standard deviations
_JUMPS = 12  # in each round, where terms come and go: most of those are rejected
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
    model: Conditional,
    values: Values,
    region: Region,
    clock: tuple[Array, Array],
    *,
    refit: bool,
) -> tuple[Values, MoveCounts, Region]:
    """The `clock` has the steps so far, and those of warm-up. Without `refit`, the family's own
    surrogate serves."""
    layout, target, (steps, warmup) = model.block.sampler.layout, model.block.sampler.target, clock
    scaled, offset = target.scaled(model.design), model.offset
    if refit:
        weight, slope = secant(model.log_density, *region)
        shift = scaled @ (slope + weight * (region.mean - offset))
        gram = surrogate_gram(layout, (scaled * weight) @ scaled.T, shift)
        target = target._replace(statistics=target.statistics._replace(gram=gram))

    def true_density(coef: Array) -> Array:
        return model.log_density(offset + coef @ scaled)

    keys, root = jax.random.split(key), corrected.factorise(layout, target, values.structure).root
    start = values.structure, (jnp.append(values.raw, -1.0) @ root)[:-1]
    given = keys[0], layout, target, true_density, start, corrected.thorough_rounds(layout)
    jumps = _JUMPS if model.block.model.method == "fk-bma" else 1
    visits = corrected.walk(*given, climbing=steps < _CLIMB * warmup, jumps=jumps)
    structure, _, coef, ratio, counts, _ = jax.tree.map(lambda each: each[-1], visits)

    found = jnp.isfinite(ratio)
    region = select(found, region.follow(offset + coef @ scaled, steps, warmup), region)
    # A chain that is still outside the support after warm-up must not pass for a posterior.
    lost = values._replace(raw=jnp.where(steps < warmup, values.raw, jnp.nan))
    return select(found, to_values(keys[1], layout, target, structure, coef), lost), counts, region
