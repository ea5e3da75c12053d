"""The contrast of times: each subgroup's own log-rank score, with risks weighed by prognosis."""

from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.contrasts import life_table
from fkjax.contrasts.base import FEWEST, BySubgroup, Contrast, Members, Stage, Stages
from fkjax.contrasts.prognosis import Covariates, log_hazards
from fkjax.contrasts.textbook import with_limits
from fkjax.errors import InputError
from fkjax.likelihoods.cox import partial_likelihood
from fkjax.model.patients import Patients

_BENEFITS = np.array([-1.5, -0.7, -0.3, 0, 0.3, 0.6, 1, 1.5, 2.3])  # log hazard ratios to test
_ARMS = np.arange(2)[:, None]


class LogRank(Contrast):
    """What a subgroup's score has gained since the look before, as a z at several ratios."""

    figures, reach = len(_BENEFITS), (_BENEFITS[0], _BENEFITS[-1])

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, covariates: Covariates
    ) -> Stage:
        prognosis, effect = log_hazards(covariates, now)
        ratios = jnp.exp(jnp.append(sign * _BENEFITS, effect))
        totals = (_totals(members, each, jnp.exp(prognosis), ratios) for each in (now, before))
        events, score, variance, third, drift = jax.tree.map(jnp.subtract, *totals)
        variance = jnp.maximum(variance, 0.01 * events)
        z = sign * score / jnp.sqrt(variance * jnp.maximum(1 + drift / variance[-1], 0.8))
        # With unequal arms the score is skewed: its mean is off, and one of its tails is too heavy.
        skew = sign * third / variance**1.5
        z = z / (1 + jnp.maximum(skew * z, 0) / 6) - 2 / 3 * jnp.maximum(skew[-1], 0)
        # With few events both are. This allowance was found by simulation.
        z /= jnp.sqrt(1 + (2.5 + z**2 / 6) / variance**2)
        return jnp.where(events >= 2 * FEWEST, z[:-1], 0).T

    def combine(
        self, stages: Stages, weights: Float[Array, " looks"], boundaries: BySubgroup, margin: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        def one(z: Array, boundary: Array) -> tuple[Array, Array]:
            beyond = jnp.where(boundary > 0, _BENEFITS[-1], jnp.inf)
            bound = jnp.interp(-boundary, -z, _BENEFITS, left=-jnp.inf, right=beyond)
            return jnp.interp(margin, _BENEFITS, z), bound

        return jax.vmap(one)(lax.cummin(jnp.tensordot(weights, stages, 1), axis=1), boundaries)

    def scores(self, members: Members, patients: Patients, covariates: Covariates) -> Array:
        """Each subgroup's own martingale residuals."""
        blind, sets = patients._replace(arm=0 * patients.arm), partial_likelihood(patients)
        prognosis = log_hazards(covariates, blind)[0]

        def residuals(inside: Array) -> Array:
            own = sets.arrange(inside)
            among = sets._replace(used=sets.used & own, event=sets.event & own)
            expected = among.expected(prognosis, patients.stratum, patients.outcome.time)
            return jnp.where(inside & patients.used, patients.outcome.event - expected, 0)

        return lax.map(residuals, members)

    def information(self, stage: Stage, outcomes: BySubgroup, treated: Any) -> BySubgroup:
        """Schoenfeld's."""
        return jnp.full(len(stage), treated * (1 - treated))

    def textbook(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        """Cox's estimate, and the difference in the restricted mean times."""
        arms = (patients.take(patients.arm == each).outcome for each in (0, 1))
        means = [life_table.restricted_mean(each.time, each.event, horizon) for each in arms]
        (control, treated), variances = np.transpose(means)
        found = with_limits("plain", *life_table.log_hazard_ratio(patients), level=level)
        found |= with_limits("rmst", treated - control, variances.sum() ** 0.5, level)
        return {"events": int(patients.outcome.event.sum())} | found | {"horizon": horizon}

    def horizon(self, patients: Patients, given: Any) -> float:
        if given is None:
            return life_table.usual_horizon(patients)
        if isinstance(given, bool) or not (isinstance(given, Real) and 0 < float(given) < np.inf):
            raise InputError(f"horizon should be a time above 0, not {given!r:.60}.")
        return float(given)


class Totals(NamedTuple):
    """Over a subgroup's events. The middle three have a row for each hazard ratio."""

    events: Any
    score: Any  # the treated's events, less those expected
    variance: Any
    third: Any  # moment
    drift: Any  # what a wrong prognosis adds to the variance, at the last ratio


def _totals(members: Members, patients: Patients, hazards: Array, ratios: Array) -> Totals:
    """One pass from the longest time to the shortest, which costs least where there is no event.

    If the prognosis is wrong, a patient's residuals at two times are correlated. The `drift` sums
    their products, and has mean zero otherwise, however small the risk sets are.
    """
    sets, count = partial_likelihood(patients), len(members)
    inside, places = sets.arrange(members.T) & sets.used[:, None], np.arange(len(sets.used))
    opens = places == (0 if sets.start is None else sets.start)
    closes = sets.event & (sets.end == places + 1)

    def close(at_risk: Array, ended: Array, later: Array, totals: Totals) -> tuple[Any, ...]:
        """The events of one time. The first two have sums of the hazards' powers, by arm, and
        `later` has those of the hazards times their patients' residuals since."""
        events = jnp.sum(ended[0], axis=0)
        gone = jnp.maximum(events - 1, 0) / jnp.maximum(2 * events, 1) * ended[1:]
        (control, treated), squares = at_risk[1:] - gone  # Efron's, half-way through the ties
        whole = jnp.maximum(treated * ratios[:, None] + control, 1e-300)
        share = treated * ratios[:, None] / whole
        tied = jnp.sum(gone[0], axis=0) / jnp.maximum(treated + control, 1e-300)
        spread = events * (1 - tied**2) * share * (1 - share)
        surprise, jump = _ARMS - share[-1], events / whole[-1] * ratios[-1] ** _ARMS
        drift = -2 * jnp.sum(surprise * jump * later, axis=0)
        parts = Totals(
            events, ended[0, 1] - events * share, spread, spread * (1 - 2 * share), drift
        )
        later += surprise * (ended[1] - jump * squares)
        return jnp.zeros_like(ended), later, jax.tree.map(jnp.add, totals, parts)

    def add(state: tuple[Any, ...], patient: tuple[Array, ...]) -> tuple[Any, None]:
        (at_risk, ended, later, totals), (inside, powers, event, opens, closes) = state, patient
        own = powers[..., None] * inside
        at_risk = at_risk * ~opens + own
        state = ended + own * event, later * ~opens, totals
        return (at_risk, *lax.cond(closes, close, lambda _, *same: same, at_risk, *state)), None

    powers = hazards[:, None, None] ** np.arange(3)[:, None] * (patients.arm == _ARMS).T[:, None]
    none, by_ratio = jnp.zeros((3, 2, count)), jnp.zeros((len(ratios), count))
    start = none, none, none[0], Totals(none[0, 0], by_ratio, by_ratio, by_ratio, none[0, 0])
    rows = inside, sets.arrange(powers), sets.event, opens, closes
    return lax.scan(add, start, rows)[0][-1]
