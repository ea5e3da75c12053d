"""What a look expects of the rest of the trial, and what the design does about it.

For a few choices of whom to enrol, it finds the next stage's size, the power, the screening and
the time. Later looks are taken to change nothing. `docs/planning.md` has the method.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fkjax.clocks.calendar import Calendar, Enrolment
from fkjax.clocks.outcomes import Clock
from fkjax.contrasts.prognosis import covariates
from fkjax.trial.decision import Action, Stakes, Verdict, decide
from fkjax.trial.design import (
    assumed_benefit,
    calendar_of,
    has_forecasts,
    largest_look,
    treated_share,
)
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.inputs import Analyst, Snapshot
from fkjax.trial.power import ConditionalPower, Goal
from fkjax.trial.subspace import Benefit, is_member

SIMULATED_PATHS, REAL_PATHS = 512, 4096
_SAMPLE = 512  # patients, from whom the groups' overlaps are taken
# Of those who are being enrolled. The best subgroup in each band is one of the choices.
_BANDS = np.array([[2 / 3, 1 - 1e-9], [1 / 3, 2 / 3], [0, 1 / 3]])


class Resizing(NamedTuple):
    fewest: Any
    most: Any
    power: Any
    predictive: Any  # or else conditional
    largest: Any  # that the last look may be, if an earlier one came late


class ForecastPlan(NamedTuple):
    """What a plan says of the looks after this one. What is None is not worked out."""

    look: Any  # from 0
    goal: Goal
    calendar: Calendar
    treated: Any  # the share who are
    in_subgroup: Any  # whether a stage's size counts only patients such as are enrolled
    futility_power: Any
    noise: Float[Array, "sample paths"]
    resizing: Resizing | None
    time_cost: Any
    assumed: Any  # benefit: NaN if a real look has none

    @classmethod
    def of(cls, test: EfficacyTest, look: int, real: bool) -> "ForecastPlan | None":
        """A simulated look has none unless the design acts on it."""
        design, rule = test.design, test.design.reestimation
        if look == len(design.looks) - 1 or not (real or has_forecasts(design)):
            return None
        resizing = None
        if rule:
            (fewest, most), predictive = rule.between, rule.kind == "predictive"
            resizing = Resizing(fewest, most, rule.power, predictive, largest_look(design))
        return cls(
            look,
            test.goal(),
            calendar_of(design),
            treated_share(design),
            design.events_in_subgroup,
            design.futility_power or 0.0,
            _noise(REAL_PATHS if real else SIMULATED_PATHS),
            resizing,
            design.time_cost,
            assumed_benefit(design) if real else None,
        )


class Forecast(NamedTuple):
    """Each field has an entry for each choice. Screening and time are from now to the last look."""

    group: Any  # of a menu; else 0 for everyone and 1 for the subspace
    prevalence: Any
    estimate: Any  # of the group's benefit, with no model and on the scale of a claim
    next_stage: Any  # its size
    screened: Any
    time: Any
    predictive_power: Any
    conditional_power: Any
    conditional_power_assumed: Any = None
    conditional_error: Any = None
    reach: Any = None  # the largest that the stage can be, within any caps


class Outlook(NamedTuple):
    choices: Forecast
    taken: Int[Array, ""]
    sizes: Int[Array, " looks"]  # under that choice


class Groups(NamedTuple):
    """The subgroups of a menu, or else everyone and the subspace."""

    members: Bool[Array, "groups n"]
    open: Bool[Array, " groups"]
    shares: Float[Array, " groups"]  # of the population
    z: Float[Array, " groups"]
    benefit: Float[Array, "groups paths"]  # draws of their means, on the scale of a claim
    margin: Float[Array, " groups"]  # on that scale too, as is the next
    assumed: Any
    noise: Float[Array, "groups paths"]
    sampled: Float[Array, " groups"]  # the weight of the patients behind that noise


def forecast(
    analyst: Analyst,
    plan: ForecastPlan,
    sizes: Int[Array, " looks"],
    patients: Snapshot,
    stakes: Stakes,
    benefit: Benefit,
) -> tuple[Outlook, Stakes]:
    """The stakes come back with what the design makes of the outlook."""
    rows = stakes.rows.astype(benefit.draws.dtype)
    probability = benefit.probability(rows, stakes.rules.margin)

    def verdict(stakes: Stakes) -> Verdict:
        return decide(stakes._replace(rows=rows), benefit.draws, probability)

    members, choices, taken = _choices(stakes, verdict(stakes), probability)
    if plan.assumed is None and plan.time_cost is None:
        choices, taken = choices[taken][None], jnp.zeros((), int)
    groups = _groups(analyst, plan, patients, stakes, benefit, members)
    known = covariates(analyst.layout, benefit.basis, patients.now)
    compared, contrast = members[jnp.append(choices, 0)], analyst.family.contrast
    estimates, units = contrast.plainly(compared, patients.now, analyst.sign, known, plan.treated)
    units = jnp.where(units > 0, units, units[-1])  # everyone's, for a group that is thin

    # What lies beyond the next look keeps its planned size.
    clock, look = analyst.family.clock, plan.look
    base = jnp.where(plan.in_subgroup, sizes[look], patients.standing.size)
    beyond, planned = sizes - sizes[look + 1], jnp.maximum(sizes[look + 1] - base, 1)
    if rule := plan.resizing:
        most = jnp.clip(rule.largest - base - beyond[-1], rule.fewest, rule.most)
        plan = plan._replace(resizing=rule._replace(most=most))
    each = partial(_forecast, clock, plan, patients, groups, beyond, planned)
    found = lax.map(each, (choices, estimates[:-1], units[:-1]))

    if plan.time_cost is not None:
        worth = found.predictive_power - plan.time_cost * found.time
        # To save time is no ground for a stop.
        actions = lax.map(lambda group: verdict(_enrolling(stakes, group)).action, choices)
        viable = (actions != Action.FUTILITY) & (found.predictive_power >= plan.futility_power)
        wider = (viable & (found.prevalence > found.prevalence[taken])).at[taken].set(True)
        taken = jnp.argmax(jnp.where(wider, worth, -jnp.inf))
        stakes = _enrolling(stakes, choices[taken])
    if plan.resizing:
        later = np.arange(len(sizes)) > look
        sizes = jnp.where(later, base + found.next_stage[taken] + beyond, sizes)
    hopeless = found.predictive_power[taken] < plan.futility_power
    return Outlook(found, taken, sizes), stakes._replace(hopeless=hopeless)


def _choices(stakes: Stakes, verdict: Verdict, probability: Array) -> tuple[Array, Array, Array]:
    """The groups' members, the groups to compare, and the place of the one that the rules choose.

    The first is no narrowing, which also stands in where there is no other.
    """
    rules, _, weights, _, offer, _ = stakes
    if offer is None:
        narrower = ~verdict.widened & ~jnp.isnan(verdict.prob_efficacy)
        members = jnp.array([weights > 0, is_member(probability, rules.alpha) & (weights > 0)])
        return members, jnp.array([0, narrower], int), (narrower & rules.enriches).astype(int)
    share, gain = offer.gains(probability, weights)
    share /= share[offer.enrolled]

    def best(among: Array) -> Array:
        found = jnp.argmax(jnp.where(among, gain, -jnp.inf), axis=-1)
        return jnp.where(among.any(axis=-1), found, offer.enrolled)

    among = offer.open & (share > _BANDS[:, :1]) & (share <= _BANDS[:, 1:])
    choices = jnp.append(offer.enrolled, best(among))
    for band in range(1, len(choices)):  # an empty one takes the best of the rest
        rest = best(offer.open & (share > 0) & ~jnp.isin(np.arange(len(gain)), choices))
        choices = choices.at[band].set(jnp.where(among[band - 1].any(), choices[band], rest))
    taken = jnp.argmax(choices == verdict.subgroup)
    return offer.members, choices.at[taken].set(verdict.subgroup), taken


def _enrolling(stakes: Stakes, group: Array) -> Stakes:
    rules, offer = stakes.rules, stakes.offer
    if offer is None:
        return stakes._replace(rules=rules._replace(enriches=rules.enriches & (group > 0)))
    return stakes._replace(offer=offer._replace(open=np.arange(len(offer.open)) == group))


def _groups(
    analyst: Analyst,
    plan: ForecastPlan,
    patients: Snapshot,
    stakes: Stakes,
    benefit: Benefit,
    members: Array,
) -> Groups:
    (rules, rows, weights, z, offer, _), sign = stakes, analyst.sign
    totals, paths = members @ weights, plan.noise.shape[1]
    parts = members * weights / jnp.maximum(totals, 1e-300)[:, None]
    draws = benefit.draws[np.arange(paths) * (len(benefit.draws) // paths | 1) % len(benefit.draws)]
    means = (parts @ rows.T.astype(float)) @ draws.T.astype(float)

    def as_claimed(amounts: Any) -> Array:
        def one(amount: Array, part: Array) -> Array:
            return sign * analyst.family.contrast.from_effect(sign * amount, patients.now, part)

        each = amounts if jnp.ndim(amounts) else jnp.full(len(parts), amounts)
        return jax.vmap(one)(each, parts)

    # A test that has no z of its own goes by the posterior's.
    own = (jnp.mean(means, axis=1) - rules.efficacy_margin) / jnp.std(means, axis=1)
    z, still_open = jnp.where(jnp.isnan(z), own, z), totals > 0
    margin = jnp.nan_to_num(as_claimed(rules.efficacy_margin))
    if offer:
        z, still_open, margin = offer.z, offer.open, jnp.full(len(z), offer.margin)

    count = min(len(weights), _SAMPLE)
    sample = np.arange(count) * jnp.maximum(jnp.sum(weights > 0), count) // count
    loads = members[:, sample] * weights[sample]
    sampled = jnp.sum(loads, axis=1)
    loads = jnp.sqrt(loads / jnp.maximum(sampled, 1e-300)[:, None]).astype(plan.noise.dtype)
    return Groups(
        members,
        still_open & (sampled > 0),
        totals / jnp.sum(weights),
        jnp.nan_to_num(z),
        jnp.nan_to_num(as_claimed(means)),
        margin,
        None if plan.assumed is None else as_claimed(plan.assumed),
        jnp.matmul(loads, plan.noise[:count], precision="highest"),
        sampled,
    )


def _forecast(
    clock: Clock,
    plan: ForecastPlan,
    patients: Snapshot,
    groups: Groups,
    beyond: Int[Array, " looks"],
    planned: Array,
    choice: tuple[Array, Array, Array],
) -> Forecast:
    """A `choice` has the group to enrol, its estimate, and the information in one of its counts."""
    (group, estimate, unit), (look, goal, calendar, *_) = choice, plan
    rule, later, standing = plan.resizing, np.arange(len(beyond)) > look, patients.standing
    inside, enrolled = groups.members[group], patients.weights > 0
    enrolment = Enrolment(groups.shares[group], jnp.array([inside, ~inside]) & enrolled)
    most = beyond[-1] + (rule.most if rule else planned)
    course = clock.project(calendar, standing, patients.now, enrolment, most)
    course = course._replace(size=jnp.where(plan.in_subgroup, course.inside, course.size))

    tested = goal.inside[group] & groups.open
    shares = jnp.where(tested, jnp.minimum(groups.sampled / groups.sampled[group], 1), 0)
    seen = jnp.maximum(jnp.sum(inside & clock.complete(patients.now)), 1)
    chance = ConditionalPower(
        goal, look, groups.z, tested, shares, groups.noise, groups.noise[group], seen, unit
    )

    def power(benefit: Array, stage: Array) -> Array:
        further = (beyond + stage) * later
        ends = jnp.argmax((further > course.size[-1]).at[-1].set(True))
        return chance.at(benefit, course.at(further).inside * later, ends)

    # All but the posterior's give everyone who is enrolled the same benefit.
    margin = groups.margin[group]
    constant = [estimate] if groups.assumed is None else [estimate, groups.assumed[group], margin]
    benefits = [groups.benefit - groups.margin[:, None]]
    benefits += [jnp.full_like(groups.benefit, each - margin) for each in constant]
    stage = planned
    if rule:
        is_last = clock.awaits_all & (look == len(later) - 2)
        waiting = (jnp.sum(enrolled) - standing.size) * is_last
        aimed = partial(power, jnp.where(rule.predictive, benefits[0], benefits[1]))
        stage = _least(aimed, rule.power, jnp.clip(waiting, rule.fewest, rule.most), rule.most)
    *_, screened, time = course.at(beyond[-1] + stage)
    powers = lax.map(lambda each: power(each, stage), jnp.array(benefits, groups.noise.dtype))
    found = Forecast(group, enrolment.share, estimate, stage, screened, time, *powers)
    return found if groups.assumed is None else found._replace(reach=course.size[-1])


def _least(power: Callable[[Array], Array], aim: Any, fewest: Any, most: Any) -> Array:
    """The smallest stage that has the power, by bisection, or the `most` if that has not."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first try is the `fewest`, since against a harm the power falls with the size."""
        lower, upper = ends
        middle = jnp.where(lower < fewest, fewest, (lower + upper) // 2)
        enough = power(middle) >= aim
        return jnp.where(enough, lower, middle), jnp.where(enough, middle, upper)

    start = jnp.asarray(fewest - 1, int), jnp.asarray(most, int)
    return lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, start)[1]


@cache
def _noise(paths: int) -> Any:
    """The same for every look, and mirrored."""
    half = np.random.default_rng(0).standard_normal((_SAMPLE, paths // 2), np.float32)
    return np.hstack([half, -half])
