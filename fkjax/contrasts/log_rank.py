"""The contrast of times: each subgroup's own log-rank score, with risks weighed by prognosis."""

from functools import partial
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
from fkjax.likelihoods.cox import Partial, partial_likelihood, running_totals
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
            own = inside[sets.order]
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
    """Patients stand from the longest time to the shortest, so each risk set is a run of them."""
    sets = partial_likelihood(patients)
    inside = members.T[sets.order] & sets.used[:, None]
    powers = hazards[:, None, None] ** np.arange(3)[:, None] * (patients.arm == _ARMS).T[:, None]
    given = sets, inside, powers[sets.order], ratios
    return lax.platform_dependent(*given, cpu=_in_turn, default=_at_once)


def _in_turn(sets: Partial, inside: Array, powers: Array, ratios: Array) -> Totals:
    """One pass, which costs a CPU little where there is no event."""

    def close(at_risk: Array, ended: Array, later: Array, totals: Totals) -> tuple[Any, ...]:
        parts, residuals = _of_one_time(ratios, at_risk, ended, later)
        return jnp.zeros_like(ended), later + residuals, jax.tree.map(jnp.add, totals, parts)

    def add(place: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        at_risk, ended, later, totals = state
        own = powers[place][..., None] * inside[place]
        at_risk = at_risk * ~opens[place] + own
        state = ended + own * sets.event[place], later * ~opens[place], totals
        return at_risk, *lax.cond(closes[place], close, lambda _, *same: same, at_risk, *state)

    opens = jnp.arange(len(inside)) == (0 if sets.start is None else sets.start)
    none, by_ratio = jnp.zeros((3, 2, inside.shape[1])), jnp.zeros((len(ratios), inside.shape[1]))
    closes = sets.closes
    start = none, none, none[0], Totals(none[0, 0], by_ratio, by_ratio, by_ratio, none[0, 0])
    return lax.fori_loop(0, jnp.sum(sets.used), add, start)[-1]


def _at_once(sets: Partial, inside: Array, powers: Array, ratios: Array) -> Totals:
    """From running totals, so that a GPU has few steps to take in a row."""

    def in_stratum(totals: Array) -> Array:
        return totals[:-1] - (0 if sets.start is None else totals[sets.start])

    own = powers[..., None] * inside[:, None, None]
    totals = running_totals(own)
    ended = jnp.where(sets.closes[:, None, None, None], totals[1:] - totals[sets.tied], 0)
    of_times = partial(jax.vmap(partial(_of_one_time, ratios)), in_stratum(totals) + own, ended)
    later = in_stratum(running_totals(of_times(own[:, 0])[1]))
    return jax.tree.map(partial(jnp.sum, axis=0), of_times(later)[0])


def _of_one_time(ratios: Array, at_risk: Array, ended: Array, later: Array) -> tuple[Totals, Array]:
    """What the events of one time add to the totals, and to `later`.

    `at_risk` and `ended` have sums of the hazards' powers, by arm, and `later` has those of the
    hazards times their patients' residuals since. If the prognosis is wrong, a patient's residuals
    at two times are correlated. The `drift` sums their products, and has mean zero otherwise.
    """
    events = jnp.sum(ended[0], axis=0)
    gone = jnp.maximum(events - 1, 0) / jnp.maximum(2 * events, 1) * ended[1:]
    # By Efron's rule, half-way through the ties.
    (control, treated), squares = jnp.maximum(at_risk[1:] - gone, 0)
    whole = jnp.maximum(treated * ratios[:, None] + control, 1e-300)
    share = treated * ratios[:, None] / whole
    tied = jnp.sum(gone[0], axis=0) / jnp.maximum(treated + control, 1e-300)
    spread = events * (1 - tied**2) * share * (1 - share)
    surprise, jump = _ARMS - share[-1], events / whole[-1] * ratios[-1] ** _ARMS
    drift = -2 * jnp.sum(surprise * jump * later, axis=0)
    parts = Totals(events, ended[0, 1] - events * share, spread, spread * (1 - 2 * share), drift)
    return parts, surprise * (ended[1] - jump * squares)
