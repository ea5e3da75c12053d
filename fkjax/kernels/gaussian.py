"""Gaussian algebra given the noise: integrate the active coefficients out, or draw them.

An embedding A maps active coefficients to the all-candidates basis. It is block diagonal and
lower triangular, so it is held by its diagonals, and its products are sums of shifted slices.
The response rides along as the last row and column of every matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.model.layout import ANCHORS, Layout
from fkjax.runtime.compiler import once

Bands = Float[Array, "width augmented"]  # [s, j] is A[j + s, j]
PaddedGram = Float[Array, "padded padded"]  # with room for the shifted slices


class Factor(NamedTuple):
    """The Cholesky factor of A' gram A / variance + I."""

    bands: Bands
    root: Float[Array, "augmented augmented"]
    slots: Any = None  # the columns that it has, if not all
    overflows: Any = None  # whether some that are active were left out

    @property
    def log_evidence(self) -> Float[Array, ""]:
        """Inactive slots have zero columns in A, so they keep their prior and add nothing."""
        pivots = jnp.diagonal(self.root)
        return self.flagged(-(pivots[-1] ** 2) / 2 - jnp.sum(jnp.log(pivots[:-1])))

    def flagged(self, log_ratio: Array) -> Array:
        """A move that overflows is always accepted, so that the caller sees it and starts again."""
        return log_ratio if self.slots is None else jnp.where(self.overflows, jnp.inf, log_ratio)


def pad_gram(gram: Float[Array, "augmented augmented"], width: int) -> PaddedGram:
    return jnp.pad(gram, (0, width - 1))


def to_bands(embeddings: Float[Array, "terms width width"], anchors: int) -> Bands:
    """The terms go between the anchors and the response, each of which maps to itself."""
    terms, width, _ = embeddings.shape
    # Reading the columns back one place longer shifts each by one more than the last.
    flat = jnp.pad(embeddings.mT.reshape(terms, width**2), ((0, 0), (0, width)))
    diagonals = flat.reshape(terms * width, width + 1)[:, :width].T
    bands = jnp.pad(diagonals, ((0, 0), (anchors, 1)))
    identity = np.zeros(bands.shape)
    identity[0, :anchors] = identity[0, -1] = 1
    return bands + identity


@jax.jit  # so that it is traced once for all its uses
def factorise(gram: PaddedGram, variance: Float[Array, ""], bands: Bands) -> Factor:
    width, size = bands.shape
    columns = once(lambda: bands, bands.shape)
    half = once(
        lambda: sum(gram[:, s : s + size] * columns[s] for s in range(width)), (len(gram), size)
    )
    whole = sum(half[s : s + size] * columns[s, :, None] for s in range(width))
    precision = whole * (1 / variance) + np.eye(size)
    # The transpose changes no value, and is the memory order that LAPACK wants.
    return Factor(columns, lax.linalg.cholesky(precision.T, symmetrize_input=False))


def factorise_present(layout: Layout, gram: PaddedGram, variance: Array, bands: Bands) -> Factor:
    """Absent pieces add only an identity, so leaving them out changes no draw and no evidence."""
    if not layout.room:
        return factorise(gram, variance, bands)
    width = layout.width
    present = jnp.any(bands[:, ANCHORS:-1].reshape(width, -1, width) != 0, axis=(0, 2))
    pieces = jnp.argsort(~present, stable=True)[: layout.room]
    inner = (ANCHORS + width * pieces[:, None] + np.arange(width)).ravel()
    slots = jnp.concatenate([np.arange(ANCHORS), inner, np.array([layout.columns])])
    slots = once(lambda: slots, slots.shape, slots.dtype)
    own = once(lambda: gram[slots[:, None], slots], (len(slots), len(slots)))
    found = factorise(pad_gram(own, width), variance, bands[:, slots])
    return found._replace(slots=slots, overflows=jnp.sum(present) > layout.room)


def draw(factor: Factor, z: Float[Array, "draws slots"]) -> Float[Array, "draws size"]:
    """Posterior draws in the all-candidates basis. The last column of `z` is not used."""
    return draw_with_misfit(factor, z)[0]


def draw_with_misfit(factor: Factor, z: Float[Array, "draws slots"]) -> tuple[Array, Array]:
    """Also gives the first draw's residual sum of squares over the variance, at no extra cost."""
    if factor.slots is not None:
        own, misfit = draw_with_misfit(factor._replace(slots=None), z[:, factor.slots])
        return jnp.zeros_like(z[:, :-1]).at[:, factor.slots[:-1]].set(own), misfit
    width, size = factor.bands.shape
    # Solving for -1 in the response's place adds the posterior mean.
    right = jnp.where(np.arange(size) == size - 1, -factor.root[-1, -1], z)
    active = lax.linalg.triangular_solve(
        factor.root, right.T, left_side=True, lower=True, transpose_a=True
    ).T
    shifted = (jnp.pad(active * factor.bands[s], ((0, 0), (s, 0))) for s in range(width))
    misfit = jnp.sum(right[0] ** 2 - active[0] ** 2)
    return jnp.asarray(sum(part[:, : size - 1] for part in shifted)), misfit
