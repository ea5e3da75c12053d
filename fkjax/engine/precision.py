"""Whether more draws could change what an analysis finds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.engine.effort import CHAINS, Effort
from fkjax.model.layout import Layout
from fkjax.runtime.compiler import repeat
from fkjax.trial.decision import DETECTION, Stakes, subspace_of
from fkjax.trial.subspace import exceeds

_SURE = 2.0  # standard errors between a probability and its threshold
_DETECTED = 1.5  # the same for a term's inclusion, on which no action rests
_MISPLACED = 0.03  # the share of patients whom Monte Carlo error may move across the edge
_SWEEPS_PER_INDICATOR = 1.0  # the fewest sweeps that make one effective draw of a term's inclusion


class Progress(NamedTuple):
    """What an analysis has found after warm-up."""

    blocks: Array
    ess: Array
    benefit: Float[Array, " n"]  # each patient's probability of it
    inclusion: Float[Array, "chains terms"]
    draws: Callable[[Array], Array]  # of the effect's coefficients, in one block of the reserve


def wanted_draws(
    layout: Layout, effort: Effort, stakes: Stakes, settled: Array, progress: Progress
) -> Array:
    """The effective draws that the analysis now calls for.

    A finding is clear if the most draws that it could get would hardly overturn it. Where a menu's
    test has `settled` the action, the draws only rank subgroups, and few will do.
    """
    rules, rows, weights, z, *_ = stakes
    fewest, most, drawn = effort.draws / 4, 2 * effort.draws, progress.blocks * effort.block_draws
    ess = jnp.clip(jnp.minimum(progress.ess, drawn), fewest, most)
    # The angle of a binomial share has the same standard error whatever the share.
    error, reach = 0.5 * lax.rsqrt(ess), _SURE * 0.5 * jnp.sqrt(1 / ess - 1 / most)

    # About half of the patients within 0.8 standard errors of the subspace's edge are misplaced.
    edges = jnp.cos(_angle(rules.alpha) + np.array([0.8, -0.8]) * error) ** 2
    near = (progress.benefit > edges[0]) & (progress.benefit < edges[1])
    blurred = exceeds(near @ weights / jnp.sum(weights), 2 * _MISPLACED)

    # The verdicts on a smaller and on a larger subspace.
    alphas = jnp.sin(jnp.maximum(_angle(rules.alpha) + np.array([-1, 1]) * reach, 0)) ** 2
    _, widened, abandoned, parts = jax.vmap(
        lambda alpha: subspace_of(rules._replace(alpha=alpha), progress.benefit, weights)
    )(alphas)
    product = partial(jnp.matmul, precision="highest")
    means = product(parts.astype(rows.dtype), rows.T)
    margins = jnp.array([rules.efficacy_margin, rules.futility_margin], rows.dtype)

    def add(block: Array, totals: Array) -> Array:
        delta = product(means, progress.draws(block).T)[:, None]
        events = jnp.where(np.arange(2)[:, None] == 0, delta > margins[0], delta < margins[1])
        return totals + jnp.where(block < filled, jnp.mean(events, axis=2, dtype=totals.dtype), 0)

    filled = jnp.clip(progress.blocks, 1, effort.blocks)
    shares = repeat(filled, effort.blocks, add, jnp.zeros((2, 2), rows.dtype)) / filled
    shares = jnp.where(abandoned[:, None], np.array([0, 1]), shares)

    # Past the test's boundary, efficacy needs only a mean benefit above the margin.
    levels = jnp.array([jnp.where(z >= rules.boundary, 0.5, rules.efficacy), rules.futility])
    sides = _angle(shares) - _angle(levels)
    passes = jnp.all(sides > reach, axis=0)
    fails = jnp.all(sides < -reach, axis=0) | (levels >= 1)
    stops = settled | passes[0] | (fails[0] & (rules.last | passes[1]))
    goes_on = jnp.all(fails) & ~(settled | rules.last) & (widened[0] == widened[1])

    unsure = (blurred & ~settled) | (~goes_on & _detection_in_doubt(layout, effort, progress))
    return jnp.select([~(stops | goes_on), unsure], [most, effort.draws], fewest).astype(float)


def _detection_in_doubt(layout: Layout, effort: Effort, progress: Progress) -> Array:
    by_chain = progress.inclusion[:, layout.is_predictive]
    sweeps = progress.blocks * CHAINS * effort.sweeps
    least = DETECTION * (1 - DETECTION) * _SWEEPS_PER_INDICATOR / sweeps
    variance = jnp.maximum(least, jnp.var(by_chain, axis=0, ddof=1) / CHAINS)
    ess = jnp.minimum(progress.ess, progress.blocks * effort.block_draws)
    variance *= 1 - ess / (2 * effort.draws)
    return jnp.any((jnp.mean(by_chain, axis=0) - DETECTION) ** 2 < _DETECTED**2 * variance)


def _angle(share: Any) -> Array:
    return jnp.arcsin(jnp.sqrt(jnp.clip(share, 0, 1)))
