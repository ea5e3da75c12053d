"""The contrast of counts: in each arm, the log of the events seen over those expected."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ops import segment_sum
from jaxtyping import Array, Float

from fkjax.contrasts import textbook
from fkjax.contrasts.base import FEWEST, BySubgroup, Members, Stage
from fkjax.contrasts.differences import Difference, enough_seen, stage_part, widening
from fkjax.contrasts.prognosis import Covariates
from fkjax.contrasts.strata import Cells
from fkjax.likelihoods.gram import ridge_inverse
from fkjax.model.patients import Counts, Patients

_FREE = 10.0  # the scale of a column that is as good as free, where all have a ridge of 1
_NEWTON_STEPS = 5
_POOLING = 2.0  # events' worth of shrinkage in a stratum's level


class RateRatio(Difference):
    """The variance is the sandwich's, or that of the whole trial's dispersion if that is larger.

    A skewed arm's own variance is low just when its rate is.
    """

    figures = 4  # then 1 / the degrees of freedom, and the skew toward benefit

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, covariates: Covariates
    ) -> Stage:
        cells = Cells.of(now)
        weights = cells.weights() * now.weights
        y, expected, inflation = _expected(covariates, now, weights)
        arms = cells.arm == np.arange(2)[:, None]

        # The dispersion of all the patients so far, in each arm and in both.
        mean = expected * ((arms * weights) @ y / ((arms * weights) @ expected) @ arms)
        excess = (arms * weights**2) @ (inflation * (y - mean) ** 2 - mean)
        scale = (arms * weights**2) @ mean**2
        by_arm = jnp.maximum(excess / scale, 0)
        dispersion = jnp.maximum(excess.sum() / scale.sum(), 0)

        w = weights * ~before.used
        plain = [w > 0, (w > 0) * y, w * y, w * expected, w**2 * expected, (w * expected) ** 2]
        terms = jnp.array(
            [*plain, *(w**2 * inflation * x for x in (y**2, y * expected, expected**2))]
        )
        sums = (terms[:, None] * arms).reshape(-1, len(y)) @ members.T.astype(float)
        size, events, seen, due, first, second, *products = sums.reshape(len(terms), 2, -1)
        ratio = seen / due
        own = (products[0] - 2 * ratio * products[1] + ratio**2 * products[2]) / seen**2
        own *= size / (size - 1)
        likely = (first / ratio + dispersion * second) / due**2
        variance = jnp.maximum(own.sum(axis=0), likely.sum(axis=0))
        inverse_df = jnp.sum((likely / likely.sum(axis=0)) ** 2 / (size - 1), axis=0)

        # The log of a dispersed arm's rate is too often far too low. Unless the other's is too,
        # that lengthens one tail, by Cornish and Fisher's expansion for gamma frailties.
        spread = by_arm[:, None] * second / due**2
        skew = sign * (spread[0] ** 2 - spread[1] ** 2) / variance**1.5

        found = jnp.array([sign * jnp.log(ratio[1] / ratio[0]), variance**-0.5, inverse_df, skew])
        counts = jnp.all((size >= FEWEST) & (events >= FEWEST), axis=0)
        return jnp.where(counts & enough_seen(members, now, before), found, 0).T

    def errors(self, figures: Array, weights: Array, boundaries: BySubgroup) -> Array:
        z, skew = stage_part(weights, boundaries), jnp.sign(boundaries) * figures[3]
        allowance = jnp.clip(skew, 0, 1) * (z**2 + 2) / (6 * z)
        return (widening(figures[2], weights, boundaries) + allowance) / figures[1]

    def scores(self, members: Members, patients: Patients, covariates: Covariates) -> Array:
        blind = patients._replace(arm=0 * patients.arm)
        y, expected, _ = _expected(covariates, blind, weights := patients.weights)
        ratios = (members * weights) @ y / jnp.maximum((members * weights) @ expected, 1e-300)
        return members * weights * (y - ratios[:, None] * expected)

    def completed(self, patients: Patients, covariates: Covariates, plain: np.ndarray) -> Patients:
        """Those who have a count are weighted to stand for the rest."""
        found = super().completed(patients, covariates, plain)
        return found._replace(outcome=patients.observed.outcome)

    def shifted(self, patients: Patients, missing: Any, among: Any, shift: float) -> Patients:
        """As the rate of all those `among` whom they are would change."""
        count, exposure = patients.outcome
        factor = 1 + missing.sum() / among.sum() * np.expm1(shift)
        return patients._replace(outcome=Counts(count, exposure / np.where(among, factor, 1)))

    def textbook(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        events = {"events": int(patients.observed.outcome.count.sum())}
        return events | textbook.log_rate_ratio(patients, level)

    def true_means(self, baseline: Any, effect: Any, members: Any) -> Any:
        """The log ratio of the mean rates, in which a patient with more events counts for more."""
        xp = effect.__array_namespace__()
        rates = xp.exp(baseline)
        return xp.log1p((rates * xp.expm1(effect)) @ members / (rates @ members))

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        rates = np.exp([baseline, baseline + effect])
        return np.mean((rates + unexplained * rates**2) / rates.mean(1, keepdims=True) ** 2, axis=0)


def _expected(
    covariates: Covariates, patients: Patients, weights: Float[Array, " n"]
) -> tuple[Array, Array, Array]:
    """The counts; those expected, by a fit of all the patients without its part for the arm; and
    what each squared residual must be multiplied by, since the fit has seen that patient."""
    y, exposure = (jnp.where(weights > 0, each, 0) for each in patients.observed.outcome)
    arm = jnp.where(weights > 0, patients.arm - jnp.average(patients.arm, weights=weights), 0)
    design = jnp.vstack([arm * _FREE, jnp.full(len(y), _FREE), covariates])
    pooled = exposure * (weights @ y + 0.5) / (weights @ exposure)
    excess = jnp.maximum(weights @ ((y - pooled) ** 2 - y) / (weights @ pooled**2), 0)

    def fit_at(coef: Array) -> tuple[Array, Array, Array]:
        mean = pooled * jnp.exp(coef @ design)
        trust = weights / (1 + excess * mean)
        return mean, trust, ridge_inverse((design * trust * mean) @ design.T)

    def improve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        coef, (mean, trust, inverse) = carry[0], fit_at(carry[0])
        step = inverse @ (design @ (trust * (y - mean)) - coef)
        return coef + step / jnp.maximum(jnp.max(jnp.abs(step @ design)) / 2, 1), trust, inverse

    start = jnp.zeros(len(design)), weights, jnp.eye(len(design))
    coef, trust, inverse = lax.fori_loop(0, _NEWTON_STEPS, improve, start)
    mean = pooled * jnp.exp(coef @ design)
    leverage = trust * mean * jnp.sum(design[2:] * (inverse @ design)[2:], axis=0)
    expected = mean * jnp.exp(-coef[0] * design[0])
    if (stratum := patients.stratum) is not None:
        seen, due = (segment_sum(trust * x, stratum, len(y))[stratum] + _POOLING for x in (y, mean))
        expected, leverage = expected * seen / due, leverage + trust * mean / due
    return y, expected, (1 - jnp.clip(leverage, 0, 0.5)) ** -2
