"""The chance that a trial crosses a later boundary, by normal theory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from fkjax.contrasts.base import FEWEST


class Goal(NamedTuple):
    """What a test asks of the looks. Each hypothesis is about one group of patients."""

    information: Float[np.ndarray, " looks"]
    boundaries: Float[np.ndarray, "looks groups"]
    inside: Bool[np.ndarray, "groups groups"]  # those that are still tested if each is enrolled
    fixed: Any  # whether the stages weigh as in `information`, and not by their sizes


class ConditionalPower(NamedTuple):
    """Where the hypotheses stand after a look, under one choice of whom to enrol."""

    goal: Goal
    look: Any  # from 0
    z: Float[Array, " groups"]
    tested: Bool[Array, " groups"]
    shares: Float[Array, " groups"]  # of the patients such as are enrolled
    noise: Float[Array, "groups paths"]  # a stage's z if there is no benefit
    own_noise: Float[Array, " paths"]  # that of the enrolled group itself
    seen: Array  # that group's outcomes or events so far
    unit: Array  # the information in one of them

    def at(self, benefit: Array, counts: Float[Array, " looks"], ends: Any) -> Array:
        """With these further outcomes or events by each look, and that look which `ends` it.

        `benefit` is beyond the margin, by group and path. A path gives all the noise but that of
        the enrolled group's next stage, over which the chance is exact.
        """
        (information, boundaries, _, fixed), kind = self.goal, self.noise.dtype
        root = jnp.sqrt(self.shares).astype(kind)[:, None]
        steps = jnp.maximum(jnp.diff(counts, prepend=0), 0)
        planned = jnp.asarray(information).at[ends].set(1)
        reached = jnp.where(fixed, planned, planned[self.look] * (1 + counts / self.seen))
        weights = jnp.sqrt(jnp.maximum(jnp.diff(reached, prepend=0), 1e-12)).astype(kind)
        limits = jnp.asarray(boundaries).at[ends].set(boundaries[-1]) * jnp.sqrt(reached)[:, None]
        counted = self.tested & (steps[:, None] * self.shares >= 2 * FEWEST)
        limits = jnp.where(counted, limits, jnp.inf).astype(kind)[..., None]
        drifts, first = jnp.sqrt(steps * self.unit).astype(kind), self.look + 1

        def add_stage(look: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rest = self.noise - root * self.own_noise
            noise = jnp.where(look == first, rest, jnp.roll(self.noise, look, axis=1))
            score = carry[0] + weights[look] * (benefit.astype(kind) * root * drifts[look] + noise)
            needed = (limits[look] - score) / (weights[first] * jnp.maximum(root, 1e-3))
            return score, jnp.minimum(carry[1], jnp.min(needed, axis=0))

        score = (jnp.sqrt(reached[self.look]) * self.z).astype(kind)[:, None] + 0 * self.noise
        start = score, jnp.full_like(self.own_noise, jnp.inf)
        return jnp.mean(ndtr(-lax.fori_loop(first, ends + 1, add_stage, start)[1]), dtype=float)
