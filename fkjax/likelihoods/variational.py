"""The Gaussian that fits a density best on average.

By Stein's identity, the slopes at mirrored points give the mean curvature. That needs no second
derivative, and allows for kinks and for densities that are not concave.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_MOST_STEPS = 60
_FEWEST_PAIRS = 16
_SETTLED = 0.2  # the gain in log density below which one more step is enough
_FLATTEST = 0.1  # curvature that a step may assume, against that of the Gaussian so far


class Gaussian(NamedTuple):
    mean: Float[Array, " size"]
    root: Float[Array, "size size"]  # of the covariance


class _Tried(NamedTuple):
    """A Gaussian, with the density's slope and curvature in its standard deviations."""

    gaussian: Gaussian
    fit: Array  # the evidence lower bound
    axes: Float[Array, "size size"]
    slopes: Float[Array, " size"]  # along those
    curvatures: Float[Array, " size"]

    @property
    def gain(self) -> Array:
        return jnp.sum(self.slopes**2 / self.curvatures + jnp.log(self.curvatures) ** 2 / 2) / 2

    def stepped(self, rate: Any, length: Callable[[Array], Array]) -> Gaussian:
        (mean, root), along = self.gaussian, self.gaussian.root @ self.axes
        step = along @ (self.slopes / self.curvatures)
        root = along * self.curvatures ** (-rate / 2) @ self.axes.T
        return Gaussian(mean + rate * step / jnp.maximum(length(step), 1), root)


def best_gaussian(
    log_density: Callable[[Array], Array],
    start: Gaussian,
    length: Callable[[Array], Array],
    at_once: int,
) -> Gaussian:
    """No step has a `length` above 1, and one that fits worse is tried again, shorter."""
    size = len(start.mean)
    half = _points(size)

    def tried(gaussian: Gaussian) -> _Tried:
        points = gaussian.mean + np.vstack([half, -half]) @ gaussian.root.T
        batch = min(at_once, len(points))
        values, slopes = lax.map(jax.value_and_grad(log_density), points, batch_size=batch)
        above, below = jnp.split(slopes @ gaussian.root, 2)
        curvature = half.T @ (below - above) / (2 * len(half))
        fit = jnp.mean(values) + jnp.linalg.slogdet(gaussian.root)[1]
        sound = jnp.isfinite(fit + curvature.sum())
        curvatures, axes = jnp.linalg.eigh(jnp.where(sound, curvature, 0))
        slopes, curvatures = jnp.mean(above + below, axis=0) / 2 @ axes, jnp.abs(curvatures)
        fit = jnp.where(sound, fit, -jnp.inf)
        return _Tried(gaussian, fit, axes, slopes, jnp.maximum(curvatures, _FLATTEST))

    def improve(carry: tuple[_Tried, Array, Array]) -> tuple[_Tried, Array, Array]:
        best, rate, steps = carry
        found = tried(best.stepped(rate, length))
        better, lost = found.fit > best.fit, jnp.isinf(best.fit)
        best = best._replace(gaussian=Gaussian(best.gaussian.mean, best.gaussian.root / (1 + lost)))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        return best, jnp.where(better | lost, jnp.minimum(2 * rate, 1), rate / 3), steps + 1

    def unsettled(carry: tuple[_Tried, Array, Array]) -> Array:
        best, rate, steps = carry
        return (steps < _MOST_STEPS) & (
            jnp.isinf(best.fit) | (rate * best.gain > _SETTLED * rate**0.5)
        )

    untried = _Tried(start, jnp.array(-np.inf), jnp.eye(size), jnp.zeros(size), jnp.ones(size))
    best, rate, _ = lax.while_loop(unsettled, improve, (untried, jnp.ones(()), jnp.zeros((), int)))
    return best.stepped(rate, length)


@cache
def _points(size: int) -> np.ndarray:
    """Whose squares and products average just as a standard normal's do."""
    count = max(size, _FEWEST_PAIRS)
    return np.linalg.qr(np.random.default_rng(0).normal(size=(count, size)))[0] * count**0.5
