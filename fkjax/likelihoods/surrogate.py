"""A quadratic stand-in for a log likelihood, on which the sampler runs, and the way back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.likelihoods.gram import ridge_inverse
from fkjax.model.layout import Layout
from fkjax.model.target import Own, Statistics
from fkjax.runtime.compiler import once

_ITERATIONS = 3, 8
# The last change in any predictor: at a mode, where about its square is left, and for a surrogate.
_SETTLED = 1e-5, 0.1
_LONGEST_STEP, _WIDEST = 3.0, 9.0  # of any patient's predictor: its change, and its variance
_BLOCK = 128  # draws whose predictors are held at once


class Density(Protocol):
    """The likelihood of one data set. It may keep the patients in an order of its own."""

    @property
    def order(self) -> Any:
        """The index that puts the patients in that order. An empty tuple leaves them alone."""

    def log_density(self, predictor: Float[Array, "n *draws"]) -> Float[Array, "*draws"]: ...

    def quadratic(self, design: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The coefficients' information and slope, averaged over predictors with these moments."""


class Correction(NamedTuple):
    """The true likelihood of the coefficients, which are in prior standard deviations.

    A point has those, and then a standard normal score for each of the likelihood's `own`
    parameters. Their true prior takes the place of that normal one.
    """

    density: Density
    design: Float[Array, "columns n"]
    offset: Float[Array, ""]
    own: Own | None = None

    @property
    def extra(self) -> int:
        """The scores in a point."""
        return 0 if self.own is None else self.own.mean.shape[-1]

    @classmethod
    def of(cls, density: Density, design: Array, offset: Array) -> "Correction":
        """For a design in the patients' own order."""
        return cls(density, design.T[density.order].T, offset)

    def log_density(self, point: Float[Array, "*draws size"]) -> Float[Array, "*draws"]:
        design, offset = self.design.T.astype(point.dtype), self.offset.astype(point.dtype)
        coef = point[..., : len(self.design)]
        return self._at(offset + jnp.matmul(design, coef.T, precision="highest"), point)

    def log_weights(self, surrogate: Statistics, points: Float[Array, "draws size"]) -> Array:
        size, count = min(len(points), _BLOCK), len(self.design)
        padded = jnp.pad(points, ((0, -len(points) % size), (0, 0)))
        design = once(lambda: self.design.T, self.design.shape[::-1])

        def of_block(block: Array) -> Array:
            # With neither side transposed, the product is three times as fast.
            predictor = design @ once(lambda: block[:, :count].T, (count, size))
            return self._at(self.offset + predictor, block)

        true = lax.map(of_block, padded.reshape(-1, size, points.shape[1])).ravel()
        return true[: len(points)] - surrogate.log_density(points[:, :count].astype(float))

    def with_scores(self, key: Array, coef: Float[Array, "*draws columns"]) -> Array:
        """Draws of the surrogate's coefficients, as points."""
        if self.own is None:
            return coef
        return jnp.concatenate([coef, jax.random.normal(key, (*coef.shape[:-1], self.extra))], -1)

    def parameters(self, point: Float[Array, " size"]) -> dict[str, Array]:
        """The likelihood's own, by name."""
        if self.own is None:
            return {}
        density: Any = self.density
        coef, scores = jnp.split(point, [len(self.design)])
        return dict(
            density.parameters(self.offset + coef @ self.design, self.own.given(coef, scores))
        )

    def _at(self, predictor: Array, point: Array) -> Array:
        if self.own is None:
            return self.density.log_density(predictor)
        density: Any = self.density
        coef, scores = jnp.split(point, [len(self.design)], axis=-1)
        true = density.log_density(predictor, self.own.given(coef, scores).T)
        return true - self.own.log_density(scores)  # type: ignore[no-any-return]

    def settle(self, averaged: bool) -> tuple[Array, Array]:
        """By Newton's method, the mode; or the Gaussian that fits best on average, with each
        predictor's variance under it."""

        def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            coef, variance, done, _ = carry
            information, slope = self.quadratic(coef, variance)
            covariance = ridge_inverse(information)
            move = covariance @ (slope - coef)
            step = jnp.max(jnp.abs(move @ self.design))
            move *= jnp.minimum(1, _LONGEST_STEP / step)
            if averaged:
                found = jnp.sum(self.design * (covariance @ self.design), axis=0)
                variance = (variance + jnp.clip(found, 1e-6, _WIDEST)) / 2
            return coef + move, variance, done + 1, step

        def unsettled(carry: tuple[Any, ...]) -> Array:
            *_, done, step = carry
            return (done < _ITERATIONS[1]) & ((done < _ITERATIONS[0]) | (step > _SETTLED[averaged]))

        start = jnp.zeros(len(self.design)), jnp.full(self.design.shape[1], 1e-6)
        return lax.while_loop(unsettled, improve, (*start, 0, np.inf))[:2]

    def quadratic(self, coef: Array, variance: Array) -> tuple[Array, Array]:
        return self.density.quadratic(self.design, self.offset + coef @ self.design, variance)


def slopes_of(density: Density, predictor: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of the log likelihood, in the patients' own order."""
    return jax.grad(lambda each: density.log_density(each[density.order]))(predictor)


def total_less_logs(terms: Float[Array, "n *draws"], factors: Float[Array, "n *draws"]) -> Array:
    """The sum over the patients of `terms - log(factors)`.

    Logs would be most of the cost of many draws, so their factors are multiplied first, with the
    exponents set aside.
    """
    if terms.size == len(terms):
        return jnp.sum(terms - jnp.log(factors), axis=0)
    slabs, draws = math.gcd(len(terms), 8), terms.shape[1]
    fractions, exponents = jnp.frexp(factors)
    sums: Any = sum((terms - exponents * math.log(2)).reshape(slabs, -1, draws))
    products: Any = math.prod(fractions.reshape(slabs, -1, draws))
    # A fraction is at least a half, so this many rows cannot underflow.
    rows = min(len(products), -jnp.finfo(products.dtype).minexp // slabs)
    products = jnp.pad(products, ((0, -len(products) % rows), (0, 0)), constant_values=1)
    logs = jnp.log(jnp.prod(products.reshape(-1, rows, draws), axis=1))
    return jnp.matmul(jnp.ones(len(sums), sums.dtype), sums, precision="highest") - logs.sum(axis=0)


def secant(log_density: Callable[..., Array], mean: Array, variance: Array) -> tuple[Array, Array]:
    """Each patient's weight and slope, from the slopes one standard deviation to either side.

    A secant, unlike a second derivative, also finds the curvature of a density with kinks.
    """
    spread = jnp.sqrt(variance)
    below, above = jax.vmap(jax.grad(log_density))(jnp.stack([mean - spread, mean + spread]))
    weight, slope = jnp.maximum((below - above) / (2 * spread), 0), (below + above) / 2
    sound = jnp.isfinite(weight + slope)
    return jnp.where(sound, weight, 0), jnp.where(sound, slope, 0)


def surrogate_gram(layout: Layout, information: Array, shift: Array) -> Array:
    """The corner cancels in every ratio, but must keep each structure's matrix positive definite.

    Its bound holds as no embedding stretches a squared length more than `width` times.
    """
    root = jnp.linalg.cholesky(information + np.eye(layout.columns) / layout.width)
    corner = 2 * jnp.sum(jax.scipy.linalg.solve_triangular(root, shift, lower=True) ** 2)
    return jnp.vstack([jnp.column_stack([information, shift]), jnp.append(shift, corner)])
