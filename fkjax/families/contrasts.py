"""Comparing the arms within each of many subgroups, stage by stage, with no model of the effect.

A stage gives a few figures for each subgroup. Those of all the stages so far give its z against a
margin, and the lower bound of its benefit. `docs/subgroups.md` has the method.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from fkjax.families.cox import partial_likelihood
from fkjax.families.gram import baseline_design, ridge_inverse
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.target import Patients

Members = Bool[Array, "subgroups n"]
Stages = Float[Array, "looks subgroups figures"]  # zero for a stage that is thin, or yet to come
BySubgroup = Float[Array, " subgroups"]

FEWEST = 5  # new patients of a subgroup in each arm, or twice as many events, for a stage to count
_RIDGE = 8.0  # patients' worth of shrinkage
_BENEFITS = np.array([-1.5, -0.7, -0.3, 0, 0.3, 0.6, 1, 1.5, 2.3])  # log hazard ratios to test


class Contrast(ABC):
    figures: ClassVar[int]
    words: ClassVar[str]  # what a stage's z is
    too_few: ClassVar[str]  # for a stage to count
    reach: ClassVar[tuple[float, float]] = -np.inf, np.inf  # of the benefits that it can estimate

    @abstractmethod
    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, fit: tuple[Any, ...]
    ) -> Float[Array, "subgroups figures"]:
        """`fit` has the layout, the basis and the margin, for a fit without the arms."""

    @abstractmethod
    def combine(
        self, stages: Stages, weights: Float[Array, " looks"], boundaries: BySubgroup, margin: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        """Each subgroup's z, and the benefit at which that would just reach its boundary.

        Negative boundaries give upper bounds.
        """

    @abstractmethod
    def information(self, stage: Array, outcomes: BySubgroup, treated: Any) -> BySubgroup:
        """In one outcome or event, by a stage with so many `outcomes` and that share `treated`."""

    def plainly(
        self, members: Members, now: Patients, sign: Any, fit: tuple[Any, ...], treated: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        """Each subgroup's estimate from all the patients, NaN if thin, and its `information`."""
        stage = self.of_stage(members, now, now.unseen, sign, fit)
        _, estimate = self.combine(stage[None], jnp.ones(1), jnp.zeros(len(members)), 0.0)
        estimate = jnp.where(jnp.any(stage != 0, axis=1), jnp.clip(estimate, *self.reach), jnp.nan)
        return estimate, self.information(stage, jnp.sum(members & now.used, 1, float), treated)


class MeanDifference(Contrast):
    """Welch's comparison of the residuals of the patients whose outcomes are new."""

    figures = 4  # the difference, 1 / its standard error, 1 / the degrees of freedom, the skew
    too_few = f"under {FEWEST} of a subgroup's patients in an arm"
    words = (
        "Welch's comparison of the arms among the new outcomes, after a ridge regression on the "
        "model's variables without the arms, and with an allowance for small or skewed samples"
    )

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, fit: tuple[Any, ...]
    ) -> Float[Array, "subgroups figures"]:
        layout, basis, margin = fit
        residuals = _residuals(layout, basis, now, sign * now.outcome - margin * now.arm)
        arms = jnp.array([now.arm == 0, now.arm == 1]) & now.used
        centred = jnp.where(arms, residuals - jnp.mean(arms * residuals, 1, where=arms)[:, None], 0)
        second, third = (jnp.mean(centred**power, axis=1, where=arms) for power in (2, 3))
        skewness = jnp.nan_to_num(third / second**1.5)[:, None]

        powers = jnp.array([jnp.ones_like(residuals), residuals, residuals**2])
        moments = (powers[:, None] * (arms & ~before.used)).reshape(6, -1) @ members.T.astype(float)
        n, total, squares = moments.reshape(3, 2, -1)
        mean = total / n
        variance = jnp.maximum(squares - total * mean, 0) / (n - 1)
        welch = jnp.sum(variance / n, axis=0)
        pooled = jnp.sum((n - 1) * variance, axis=0) / (jnp.sum(n, axis=0) - 2) * jnp.sum(1 / n, 0)
        inverse_df = jnp.sum((variance / n / welch) ** 2 / (n - 1), axis=0)
        lopsided = skewness * (variance / welch) ** 1.5 / n**2
        skew = lopsided[0] - lopsided[1]
        found = mean[1] - mean[0] + margin, lax.rsqrt(jnp.maximum(welch, pooled)), inverse_df, skew
        counts = jnp.all(n >= FEWEST, axis=0) & (welch > 0)
        return jnp.where(counts[:, None], jnp.column_stack(found), 0)

    def combine(
        self, stages: Stages, weights: Float[Array, " looks"], boundaries: BySubgroup, margin: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        difference, precision, inverse_df, skew = jnp.moveaxis(stages, -1, 0)
        # Cornish and Fisher's allowance for a t statistic's tail, where the boundary puts it.
        z = jnp.clip(weights[:, None] * jnp.minimum(jnp.abs(boundaries), 8), 1)
        skew = jnp.maximum(jnp.sign(boundaries) * skew, 0)
        widening = 1 + (z**2 + 1) * inverse_df / 4 + (5 * z**4 + 16 * z**2 + 3) * inverse_df**2 / 96
        parts = weights[:, None] * precision / (widening + skew * (2 * z**2 + 1) / (6 * z))
        total, slope = jnp.sum(parts * difference, axis=0), jnp.sum(parts, axis=0)
        return total - margin * slope, (total - boundaries) / slope

    def information(self, stage: Array, outcomes: BySubgroup, treated: Any) -> BySubgroup:
        return stage[:, 1] ** 2 / jnp.maximum(outcomes, 1)


class LogRank(Contrast):
    """What a subgroup's own log-rank score has gained since the look before, at several ratios."""

    figures, reach = len(_BENEFITS), (_BENEFITS[0], _BENEFITS[-1])
    too_few = f"under {2 * FEWEST} of a subgroup's events"
    words = (
        "the increment of its log-rank score since the last look, within any strata, standardised"
    )

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, fit: tuple[Any, ...]
    ) -> Float[Array, "subgroups figures"]:
        sums = [_cumulants(members, each, sign) for each in (now, before)]
        events, (score, variance, third) = jax.tree.map(jnp.subtract, *sums)
        variance = jnp.maximum(variance, 0.01 * events)
        z, skew = score / jnp.sqrt(variance), third / variance**1.5
        # With unequal arms the score is skewed, and one of its tails is too heavy.
        return jnp.where(events >= 2 * FEWEST, z / (1 + jnp.maximum(skew * z, 0) / 6), 0).T

    def combine(
        self, stages: Stages, weights: Float[Array, " looks"], boundaries: BySubgroup, margin: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        z = lax.cummin(jnp.tensordot(weights, stages, 1), axis=1)

        def bound(z: Array, boundary: Array) -> Array:
            beyond = jnp.where(boundary > 0, _BENEFITS[-1], jnp.inf)
            return jnp.interp(-boundary, -z, _BENEFITS, left=-jnp.inf, right=beyond)

        return z[:, np.flatnonzero(_BENEFITS == 0)[0]], jax.vmap(bound)(z, boundaries)

    def information(self, stage: Array, outcomes: BySubgroup, treated: Any) -> BySubgroup:
        """Schoenfeld's."""
        return jnp.full(len(stage), treated * (1 - treated))


def _residuals(layout: Layout, basis: Basis, patients: Patients, values: Array) -> Array:
    """Each patient's, from a ridge fit to the others: their own outcome would hide their effect."""
    used = patients.used
    design = baseline_design(layout, basis, patients) * used / np.sqrt(_RIDGE)
    design = design.at[0].multiply(1e3)  # which leaves the intercept free
    values = jnp.where(used, values - jnp.mean(values, where=used), 0)
    smoother = ridge_inverse(design @ design.T) @ design
    residuals = (values - (smoother @ values) @ design) / (1 - jnp.sum(design * smoother, axis=0))
    return residuals if patients.stratum is None else _within_uneven_strata(residuals, patients)


def _within_uneven_strata(residuals: Array, patients: Patients) -> Array:
    """Where the arms are less even than a coin would leave them, a stratum's mean is taken off.

    It would pass for an effect. With even arms it cancels, and taking it off would only make the
    standard error too small.
    """
    strata, used = jnp.unique(patients.stratum, False, True, size=len(residuals))[1], patients.used
    share = jnp.mean(patients.arm, where=used)
    columns = jnp.column_stack([jnp.ones_like(residuals), patients.arm - share, residuals])
    sums = jax.ops.segment_sum(jnp.where(used[:, None], columns, 0), strata, len(residuals))
    sizes, excess, totals = jnp.maximum(sums[:, 0], 1), sums[:, 1], sums[:, 2]
    uneven = jnp.sum(excess**2 / sizes) > jnp.sum(sums[:, 0] > 0) * share * (1 - share)
    return residuals - jnp.where(uneven, totals / sizes, 0)[strata]


def _cumulants(members: Members, patients: Patients, sign: Any) -> tuple[Array, Array]:
    """Each subgroup's events and, at each benefit, its score with its variance and third moment.

    One pass from the longest time to the shortest, which costs least where there is no event.
    """
    sets, ratios = partial_likelihood(patients), jnp.exp(sign * _BENEFITS)[:, None]
    inside, places = sets.arrange(members.T) & sets.used[:, None], np.arange(len(sets.used))
    opens = places == (0 if sets.start is None else sets.start)
    closes = sets.event & (sets.end == places + 1)

    def count(at_risk: Array, ended: Array, sums: Array) -> tuple[Array, Array]:
        """The events of one time. The first two have a row for each arm."""
        share = at_risk[1] * ratios / jnp.maximum(at_risk[1] * ratios + at_risk[0], 1e-9)
        expected = (ended[0] + ended[1]) * share
        spread = expected * (1 - share)
        parts = sign * (ended[1] - expected), spread, sign * spread * (1 - 2 * share)
        return jnp.zeros_like(ended), sums + jnp.array(parts)

    def add(totals: tuple[Array, ...], patient: tuple[Array, ...]) -> tuple[Any, None]:
        (at_risk, ended, sums), (inside, arm, event, opens, closes) = totals, patient
        own = inside * (arm == np.arange(2))[:, None]
        at_risk, ended = at_risk * ~opens + own, ended + own * event
        return (
            at_risk,
            *lax.cond(closes, count, lambda _, *same: same, at_risk, ended, sums),
        ), None

    none = jnp.zeros((2, len(members)))
    start = none, none, jnp.zeros((3, len(_BENEFITS), len(members)))
    rows = inside, sets.arrange(patients.arm), sets.event, opens, closes
    return sets.event.astype(float) @ inside.astype(float), lax.scan(add, start, rows)[0][2]
