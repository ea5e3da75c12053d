"""Randomisation's strata, as a comparison of means or risks allows for them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_min, segment_sum
from jaxtyping import Array, Bool, Float, Int

from fkjax.model.patients import Patients

# A stratum that lacks an arm is left out from this size. So is the pool of the smaller ones, if it
# has as many in just one arm.
_ONE_ARM = 5
_RIDGE = 0.01  # which leaves an empty cell at the level of the rest


def centred(rows: Array, stratum: Any, weights: Float[Array, " n"]) -> Array:
    """Less their weighted mean in each stratum."""
    if stratum is None:
        return rows - (rows @ weights / jnp.sum(weights))[..., None]
    totals, sums = (
        segment_sum(each.T, stratum, len(weights)) for each in (weights, rows * weights)
    )
    return rows - (sums.T / jnp.maximum(totals, 1e-300))[..., stratum]


class Cells(NamedTuple):
    """The patients by stratum and arm."""

    used: Bool[Array, " n"]
    arm: Int[Array, " n"]
    stratum: Any  # None if there is just one

    @classmethod
    def of(cls, patients: Patients) -> "Cells":
        """A stratum needs two patients in each arm. Those with fewer are joined to their like:
        to those with the same numbers or, if they lack an arm, to all such."""
        cells = cls(patients.used, (patients.arm == 1).astype(int), patients.stratum)
        if cells.stratum is None:
            return cells
        n, (controls, treated) = len(cells.used), cells.sizes[:, cells.stratum]
        fewest = jnp.minimum(controls, treated)
        like = jnp.where(fewest == 0, 0, n + treated - controls).astype(int)
        first = segment_min(jnp.where(fewest < 2, cells.stratum, n), like, 2 * n)
        lone = cells.used & (fewest == 0) & (controls + treated < _ONE_ARM)
        pooled = jnp.sum(lone & (cells.arm == np.arange(2)[:, None]), axis=1)
        usable = (jnp.min(pooled) >= _ONE_ARM) | (jnp.max(pooled) < _ONE_ARM)
        used = cells.used & ((fewest > 0) | (lone & usable))
        return cls(used, cells.arm, jnp.where(fewest < 2, first[like], cells.stratum))

    @property
    def share(self) -> Array:
        """Of the patients, who are treated."""
        return jnp.clip(jnp.mean(self.arm, where=self.used, dtype=float), 1e-6, 1 - 1e-6)

    @property
    def sizes(self) -> Float[Array, "arms strata"]:
        return self._sums(jnp.ones(len(self.used)))

    def means(self, rows: Float[Array, "rows n"]) -> tuple[Any, Any]:
        """In each patient's cell, and in their stratum with each arm at the other's share.

        That mixture leaves the mean effect unbiased, whatever the strata's effects and allocations.
        """
        if self.stratum is None:
            return 0.0, 0.0
        means = (self._sums(rows.T) / (self.sizes + _RIDGE)[..., None])[:, self.stratum]
        mixed = self.share * means[0] + (1 - self.share) * means[1]
        return jnp.where(self.arm == 1, means[1].T, means[0].T) * self.used, mixed.T * self.used

    def pulls(self) -> tuple[Any, Any]:
        """Each patient's weight in those two `means`."""
        if self.stratum is None:
            return 0.0, 0.0
        own = self.used / (self.sizes[self.arm, self.stratum] + _RIDGE)
        return own, own * jnp.where(self.arm == 1, 1 - self.share, self.share)

    def weights(self) -> Float[Array, " n"]:
        """Which give each arm the whole trial's mix of strata, if their allocations differ by more
        than a coin would leave them."""
        if self.stratum is None:
            return self.used * 1.0
        sizes, excess, unevenness, count = self._allocation()
        freedom = jnp.maximum(jnp.sum(sizes) - sizes @ sizes / jnp.sum(sizes), 1)
        between = jnp.maximum(unevenness - count + 1, 0) / freedom
        treated = (self.share + excess * between / (1 + sizes * between))[self.stratum]
        weights = jnp.where(self.arm == 1, self.share / treated, (1 - self.share) / (1 - treated))
        return jnp.where(self.used, weights, 0)

    def overstated(self) -> Any:
        """The share of the residuals' variance that blocks keep out of a comparison of everyone."""
        if self.stratum is None:
            return 0.0
        sizes, _, unevenness, count = self._allocation()
        return jnp.maximum(count - 1 - unevenness, 0) / jnp.sum(sizes)

    def _allocation(self) -> tuple[Array, Array, Array, Array]:
        """Each stratum's size and its excess of treated; their chi-square, and their number."""
        sizes, share = jnp.sum(self.sizes, axis=0), self.share
        excess = self.sizes[1] - share * sizes
        unevenness = jnp.sum(excess**2 / jnp.maximum(sizes, 1)) / (share * (1 - share))
        return sizes, excess, unevenness, jnp.sum(sizes > 0)

    def _sums(self, values: Float[Array, "n *more"]) -> Float[Array, "arms strata *more"]:
        n = len(self.used)
        cell = jnp.where(self.used, self.arm * n + self.stratum, 2 * n)
        return segment_sum(values, cell, 2 * n).reshape(2, n, *np.shape(values)[1:])
