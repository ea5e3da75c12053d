"""The contrasts of means and of risks: differences of the residuals of a stage's new patients.

Boundaries lie far in the tail, where such a difference over its standard error is not normal. So
each stage's error is that which holds at its own part of the boundary.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from fkjax.contrasts import prognosis, textbook
from fkjax.contrasts.base import FEWEST, MOST_MISSING, BySubgroup, Contrast, Members, Stage, Stages
from fkjax.contrasts.prognosis import Covariates
from fkjax.contrasts.strata import Cells
from fkjax.likelihoods.logistic import risk
from fkjax.model.patients import Patients, main_of

ByArm = Float[Array, "arms subgroups"]

# Found by simulation. A skewed arm's variance in a subgroup is low just when its mean flatters the
# treatment, so it is drawn up toward the whole arm's: by so many patients' weight for each unit of
# squared skewness, where nothing else is allowed for; and by at most so many, where all is.
_FLOOR, _OWN_FLOOR = 25.0, 5.0
_UNDERSTATED = 30.0  # a skewness g, as n patients show it, stands for g (1 + 30 g / n)
_MOST_SKEW = 8.0
_LEAST_SKEW = -0.25  # of a score for risks, that its light tail gets credit for
_STEPS = 8  # toward a bound for risks, each of which at least halves the error


class Arms(NamedTuple):
    """A stage's two arms within each subgroup."""

    size: ByArm  # as so many equal weights would be worth
    mean: ByArm  # of the residuals
    variance: ByArm
    outcome: ByArm  # its plain mean
    residuals: Float[Array, " n"]  # of all the patients so far
    whole: Bool[Array, "arms n"]  # who those are
    enough: Any  # whether each subgroup has enough outcomes that were seen


def _arms(members: Members, now: Patients, before: Patients, y: Array, covariates: Array) -> Arms:
    cells = Cells.of(now)
    r, whole = prognosis.residuals(covariates, now, y, cells), cells.arm == np.arange(2)[:, None]
    w = cells.weights() * ~before.used
    terms = jnp.array([w, w * r, w * jnp.where(now.used, y, 0), w**2, w**2 * r, (w * r) ** 2])
    sums = (terms[:, None] * whole).reshape(12, -1) @ members.T.astype(float)
    total, first, outcome, squared, cross, second = sums.reshape(6, 2, -1)
    size, mean = total**2 / squared, first / total
    variance = jnp.maximum(second - 2 * mean * cross + mean**2 * squared, 0) / squared
    covered = jnp.sum(size, axis=0) / jnp.sum(cells.used)
    variance *= size / (size - 1) * (1 - covered * cells.overstated())
    return Arms(
        size,
        mean,
        variance,
        outcome / total,
        r,
        whole & cells.used,
        enough_seen(members, now, before),
    )


def enough_seen(members: Members, now: Patients, before: Patients) -> Any:
    """Neither a subgroup nor the whole trial may lack most of an arm's outcomes."""
    if now.visits is None:
        return True
    seen, groups = now.observed.used, jnp.vstack([members, now.used]).T.astype(float)
    rows = jnp.array([now.used, seen, seen & ~before.used])[:, None]
    due, seen, new = (rows & (now.arm == np.arange(2)[:, None])) @ groups
    enough = jnp.all((new >= FEWEST) & (due - seen <= MOST_MISSING * due), axis=0)
    return enough[:-1] & enough[-1]


def _line(figures: Array, parts: Array) -> tuple[Array, Array]:
    """The z against no benefit, and its fall for each unit of benefit."""
    parts = jnp.where(figures[1] > 0, parts, 0)
    return jnp.sum(parts * figures[0], axis=0), jnp.sum(parts, axis=0)


def stage_part(weights: Array, boundaries: BySubgroup) -> Array:
    """Of each boundary."""
    return jnp.maximum(weights * jnp.minimum(jnp.abs(boundaries), 8), 1)


def widening(inverse_df: Array, weights: Array, boundaries: BySubgroup) -> Array:
    """Of a standard error that is itself estimated, as in Student's t."""
    z = stage_part(weights, boundaries)
    second = (5 * z**4 + 16 * z**2 + 3) / 96 * inverse_df**2
    return 1 + (z**2 + 4 - 3 * weights**2) / 4 * inverse_df + second


class Difference(Contrast):
    """The first two figures are the difference, and 1 / its plain standard error."""

    @abstractmethod
    def errors(self, figures: Array, weights: Array, boundaries: BySubgroup) -> Array:
        """Each stage's, as it holds at the bound. The `weights` are a column."""

    def combine(
        self, stages: Stages, weights: Float[Array, " looks"], boundaries: BySubgroup, margin: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        figures, weights = jnp.moveaxis(stages, -1, 0), weights[:, None]
        total, slope = _line(figures, weights / self.errors(figures, weights, boundaries))
        return total - margin * slope, (total - boundaries) / slope

    def scores(self, members: Members, patients: Patients, covariates: Covariates) -> Array:
        return members * prognosis.blind_residuals(covariates, patients)

    def information(self, stage: Stage, outcomes: BySubgroup, treated: Any) -> BySubgroup:
        return stage[:, 1] ** 2 / jnp.maximum(outcomes, 1)

    @staticmethod
    def _stage(arms: Arms, variance: Array, *more: Array) -> Stage:
        found = jnp.vstack([arms.mean[1] - arms.mean[0], variance**-0.5, *more])
        counts = jnp.all(arms.size > FEWEST - 0.5, axis=0) & arms.enough
        return jnp.where(counts & (variance > 0), found, 0).T


class MeanDifference(Difference):
    """The largest of three errors: Welch's and the pooled one, each widened by Cornish and Fisher's
    expansion, and one with a floor under the variances."""

    figures = 12  # then the pooled error and 1 / its degrees of freedom, and each side's `_tail`

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, covariates: Covariates
    ) -> Stage:
        arms = _arms(members, now, before, sign * main_of(now.outcome), covariates)
        n, freedom = arms.size, jnp.sum(arms.size, axis=0) - 2
        pooled = jnp.sum((n - 1) * arms.variance, axis=0) / freedom * jnp.sum(1 / n, axis=0)
        welch, tails = jnp.sum(arms.variance / n, axis=0), (_tail(arms, side) for side in (1, -1))
        return self._stage(arms, jnp.maximum(welch, pooled), jnp.sqrt(pooled), 1 / freedom, *tails)

    def errors(self, figures: Array, weights: Array, boundaries: BySubgroup) -> Array:
        z, share = stage_part(weights, boundaries), weights**2
        wider = partial(widening, weights=weights, boundaries=boundaries)
        welch, inverse_df, skew, floor = jnp.where(boundaries < 0, figures[8:], figures[4:8])
        welch *= wider(inverse_df) + skew * (2 * z**2 + 3 - 2 * share) / (6 * z)
        return jnp.maximum(jnp.maximum(welch, floor), figures[2] * wider(figures[3]))

    def textbook(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        return textbook.mean_difference(patients, level)

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        return unexplained + np.var(effect) / 2


def _tail(arms: Arms, side: int) -> Float[Array, "4 subgroups"]:
    """For a lower bound (1) or an upper one (-1): Welch's error, 1 / its degrees of freedom, the
    skew that lengthens that tail, and the error with a floor."""
    n, own, residuals, whole = arms.size, arms.variance, arms.residuals, arms.whole
    count = jnp.sum(whole, axis=1, keepdims=True)
    centred = whole * (residuals - (whole @ residuals)[:, None] / count)
    overall, third, fourth = (jnp.sum(centred**k, 1, keepdims=True) / count for k in (2, 3, 4))
    skewness, flatness = jnp.nan_to_num(jnp.array([third / overall**1.5, 3 - fourth / overall**2]))

    # A long tail does harm if it is the controls' toward benefit, or the treated's toward harm.
    # An arm may not have shown its own, so the other's speaks for it too.
    harmful = side * np.array([[1], [-1]])
    skewness = jnp.maximum(harmful * skewness, harmful * jnp.average(skewness, weights=count))
    risky = jnp.maximum(skewness, 0)
    skewness = jnp.minimum(skewness * (1 + _UNDERSTATED * risky / count), _MOST_SKEW)
    shape = risky**2 + jnp.maximum(flatness, 0) ** 2  # few values can all be alike by chance

    # Where the other arm shows that a subgroup varies more than most, so may this one.
    likely = overall * jnp.fmax(own / overall, 1)[::-1]

    def parts(weight: Array) -> Array:
        return (own + jnp.maximum(likely - own, 0) * weight / (n - 1 + weight)) / n

    welch = jnp.sum(each := parts(_OWN_FLOOR * jnp.minimum(shape, 1)), axis=0)
    inverse_df = jnp.sum((each / welch) ** 2 / (n - 1), axis=0)
    skew = jnp.sum(skewness * each / welch * jnp.sqrt(each / welch / n), axis=0)
    floor = jnp.sum(parts(_FLOOR * shape), axis=0)
    return jnp.array([jnp.sqrt(welch), inverse_df, jnp.maximum(skew, 0), jnp.sqrt(floor)])


class RiskDifference(Difference):
    """Miettinen and Nurminen's score test: the variance is that of the likeliest two risks that
    differ by the bound.

    It is scaled by what the residuals keep of the outcomes' variance, and allows for skew.
    """

    figures = 7  # then each arm's size and its share who do well, and that scale
    reach, is_effect = (-1.0, 1.0), False

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, covariates: Covariates
    ) -> Stage:
        arms = _arms(members, now, before, 0.5 + sign * (now.outcome - 0.5), covariates)
        n, well = arms.size, jnp.clip(arms.outcome, 0, 1)
        plain, one_event = well * (1 - well) * n / (n - 1), jnp.sum(n**-2, axis=0)
        # By Welch's weights for the arms, and by the pooled ones.
        parts = jnp.array([1 / n, 1 / n[::-1]])
        adjusted, plain = (jnp.sum(parts * x, axis=1) + one_event for x in (arms.variance, plain))
        return self._stage(arms, adjusted[0], n, well, jnp.max(adjusted / plain, axis=0))

    def errors(self, figures: Array, weights: Array, boundaries: BySubgroup) -> Array:
        difference, n, well = figures[0], figures[2:4], figures[4:6]
        scale = jnp.sqrt(figures[6] / (1 - 1 / jnp.sum(n, axis=0)))
        reach = jnp.clip(boundaries, -8, 8)
        z = jnp.maximum(jnp.abs(reach), 1)

        def at_the_bound(_: Any, errors: Array) -> Array:
            total, slope = _line(figures, weights / errors)
            gap = (difference - (total - reach) / slope) / scale
            risks = _likeliest(n, well, jnp.clip(well[1] - well[0] - gap, -0.999, 0.999))
            each = risks * (1 - risks) / n + 0.01 / n**2
            variance, third = jnp.sum(each, axis=0), each * (1 - 2 * risks) / n
            skew = jnp.sign(reach) * (third[1] - third[0]) / variance**1.5
            allowance = jnp.clip(skew, _LEAST_SKEW, 3) * weights * (z - 1 / z) / 6
            return jnp.sqrt(variance) * scale * (1 + allowance)

        return lax.fori_loop(0, _STEPS, at_the_bound, 1 / figures[1])

    def textbook(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        return {"events": int(patients.observed.outcome.sum())} | textbook.log_odds_ratio(
            patients, level
        )

    def true_value(self, baseline: Any, effect: Any) -> Any:
        return risk(baseline + effect) - risk(baseline)

    def from_effect(self, effect: Array, patients: Patients, shares: Array) -> Array:
        """The risk difference that this odds ratio gives, about these patients' pooled risk."""
        own = jnp.where(patients.used, shares, 0) / jnp.sum(shares, where=patients.used)
        pooled, treated = jnp.clip(own @ patients.outcome, 0.01, 0.99), own @ patients.arm
        control = jnp.log(pooled / (1 - pooled)) - treated * effect
        return jax.nn.sigmoid(control + effect) - jax.nn.sigmoid(control)

    def to_effect(self, contrast: Array, patients: Patients) -> Array:
        seen = jnp.nan_to_num(jnp.mean(patients.outcome, where=patients.used & (patients.arm == 0)))
        room = jnp.minimum(0.02, (1 - jnp.abs(contrast)) / 2)  # which both risks keep from 0 and 1
        least, most = room + jnp.maximum(-contrast, 0), 1 - room - jnp.maximum(contrast, 0)
        control = jnp.clip(seen, least, most)
        return logit(control + contrast) - logit(control)

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        mean = (risk(baseline) + risk(baseline + effect)) / 2
        return mean * (1 - mean) * (1 + unexplained * mean * (1 - mean))


def _likeliest(n: Array, seen: Array, difference: Array) -> Array:
    """The two arms' risks, given their difference: the root of Miettinen and Nurminen's cubic."""
    share, pooled = n[0] / jnp.sum(n, axis=0), jnp.sum(n * seen, axis=0) / jnp.sum(n, axis=0)
    b = (difference * (1 + share) - 1 - pooled) / 3
    c = difference * (share * (difference - 2 * seen[0]) - 1) + pooled
    middle = b**3 - b * c / 2 + share * seen[0] * difference * (1 - difference) / 2
    radius = jnp.sqrt(jnp.maximum(b**2 - c / 3, 1e-12))
    control = 2 * radius * jnp.sin(jnp.arcsin(jnp.clip(middle / radius**3, -1, 1)) / 3) - b
    return jnp.clip(jnp.array([control, control + difference]), 0, 1)
