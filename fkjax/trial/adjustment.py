"""The subspace's mean benefit, allowing for the same data having chosen the subspace.

The subspace is where the fitted curve came out high, partly by chance. So its excess over the mean
of all patients is shrunk, the more so the more of the curve's variation noise accounts for.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.likelihoods.gram import Smoothed

_Z = 1.959964


class Adjusted(NamedTuple):
    adjusted: Array
    adjusted_lower: Array
    adjusted_upper: Array


def adjust(
    smoothed: Smoothed,
    sign: Any,
    draws: Float[Array, "draws effect_columns"],
    rows: Float[Array, "effect_columns n"],
    weights: Float[Array, " n"],
    shares: Float[Array, " n"],
) -> Adjusted:
    """`draws` are of benefit, and `shares` has each patient's part in the subspace's mean."""
    curve, noise = smoothed
    curve, rows, draws = curve * sign, rows.astype(float), draws.astype(float)
    everyone, chosen = rows @ weights / jnp.sum(weights), rows @ shares
    centred = rows - everyone[:, None]
    spread = (centred * weights) @ centred.T
    noisy, total = jnp.sum(spread * noise), curve @ spread @ curve
    share = jnp.where(noisy < total, noisy / total, 1)

    delta, overall = draws @ chosen, jnp.mean(draws @ everyone)
    plain, excess = jnp.mean(delta), jnp.maximum(jnp.mean(delta) - overall, 0)
    estimate = plain - _shrinkage(share) * excess
    # Selection only inflates. The limits allow for all of the noise's share, and for none of it.
    reach = _Z * jnp.sqrt(jnp.maximum(jnp.var(delta), chosen @ noise @ chosen))
    least = jnp.minimum(estimate, plain - share * excess)
    return Adjusted(estimate, least - reach, plain + reach)


def _shrinkage(share: Array) -> Array:
    """From 0 to 1, with a shape found by simulation: a clear signal was selected only a little."""
    return 0.2 * jnp.sqrt(share) + 0.8 * share**5
