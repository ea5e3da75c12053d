"""Boundaries for many subgroups at once, in a trial that never enriches.

Subgroup g's boundary at look k has the upper tail `scale[k] * weight[g]`. The chance that some
subgroup first crosses at a look is found by importance sampling (Owen, Maximov and Chertkov): each
path is made to cross one boundary, and counts less the more that it crosses.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

_FEWEST_PATHS, _MOST_VALUES = 2**16, 2**21  # which leave z an error of about 0.002
_PILOT, _ROOM = 2**11, 1.25  # the paths of a first guess, and how far above it the rest are drawn
_AT_ONCE = 2**17  # values, so that they stay in the processor's cache
_HIGHEST = 0.45  # tail probability of any boundary


def joint_boundaries(
    together: np.ndarray, weights: np.ndarray, information: Sequence[float], spent: Sequence[float]
) -> np.ndarray:
    """By look and subgroup. `together` has the share of patients who are in both of two subgroups.

    `spent` is cumulative, and a look that spends nothing has infinite boundaries.
    """
    sizes = np.sqrt(np.diag(together))
    correlation = (together / np.outer(sizes, sizes)).astype(np.float32).tobytes()
    return _found(correlation, tuple(weights / weights.sum()), tuple(information), tuple(spent))


@lru_cache(maxsize=32)
def _found(correlation: bytes, weights: Any, information: Any, spent: Any) -> np.ndarray:
    matrix = np.frombuffer(correlation, np.float32).reshape(len(weights), -1)
    paths = _Paths(matrix, np.array(weights), np.array(information))
    for error in np.diff(spent, prepend=0):
        scale = paths.scale_for(error) if error > 0 else 0.0
        paths.boundaries.append(-scipy.special.ndtri(scale * paths.weights))
    return np.round(paths.boundaries, 4)


class _Paths:
    def __init__(
        self, correlation: np.ndarray, weights: np.ndarray, information: np.ndarray
    ) -> None:
        self.correlation, self.weights, self.information = correlation, weights, information
        self.boundaries: list[np.ndarray] = []  # of the looks so far
        values, vectors = np.linalg.eigh(correlation.astype(float))
        # The symmetric root, which no library's choice of vectors can change.
        root = np.float32(vectors * np.sqrt(np.where(values > 1e-5, values, 0)) @ vectors.T)
        count, generator = max(_FEWEST_PATHS, _MOST_VALUES // len(values)), np.random.default_rng(0)
        self.noise = generator.standard_normal((count, len(values)), np.float32)
        for some in self._parts(count):
            self.noise[some] = self.noise[some] @ root
        picks, self.depths = generator.random((2, count))
        self.forced = np.searchsorted(np.cumsum(weights)[:-1], picks)  # the subgroup that crosses

    def scale_for(self, error: float) -> float:
        """At which the paths that first cross at the next look have this probability."""
        scale, most = error, _HIGHEST / self.weights.max()
        for count in (*[_PILOT] * 4, len(self.noise)):
            for _ in range(40):
                scale = min(_ROOM * scale, most)
                reached, chances = self._crossings(scale, count)
                if chances.sum() >= error or scale == most:
                    break
                scale *= error / max(chances.sum(), error / 4)
            scale = float(np.interp(error, np.cumsum(chances), reached))
        return scale

    def _crossings(self, scale: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The least scale at which each path would cross, in order, and the path's probability."""
        found = [self._crossings_of(some, scale) for some in self._parts(count)]
        reached, chances = np.concatenate(found, axis=1)
        order = np.argsort(reached)
        return reached[order], chances[order] / count

    def _parts(self, count: int) -> list[np.ndarray]:
        return np.array_split(np.arange(count), -(-count * len(self.weights) // _AT_ONCE))

    def _crossings_of(self, some: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        forced, every = self.forced[some], np.arange(len(some))
        beyond = -scipy.special.ndtri(scale * self.weights[forced] * (1 - self.depths[some]))
        z = self.noise.take(some, axis=0)
        lift = (beyond - z[every, forced]).astype(np.float32)
        z += self.correlation.take(forced, axis=0) * lift[:, None]
        crosses = z > -scipy.special.ndtri(scale * self.weights).astype(np.float32)
        crosses[every, forced] = True
        path, subgroup = np.divmod(np.flatnonzero(crosses), len(self.weights))
        needed = scipy.special.ndtr(-z[path, subgroup].astype(float)) / self.weights[subgroup]
        reached, chances = np.full(len(some), np.inf), scale / np.bincount(path)
        np.minimum.at(reached, path, needed)

        # Go back through the earlier looks by a Brownian bridge, on other paths' noise.
        for look in reversed(range(len(self.boundaries))):
            kept = float(self.information[look] / self.information[look + 1])
            noise = self.noise.take(some + 1 + look, axis=0, mode="wrap")
            z = kept**0.5 * z + (1 - kept) ** 0.5 * noise
            earlier = np.flatnonzero(z > self.boundaries[look].astype(np.float32))
            chances[earlier // len(self.weights)] = 0
        return reached, chances
