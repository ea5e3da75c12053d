"""One look, for a simulated trial and a real one alike."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.compiler import alone
from fkjax.families.family import Family
from fkjax.model.basis import effect_matrix
from fkjax.model.target import Patients, Target
from fkjax.trial.adjustment import Adjusted, adjust
from fkjax.trial.decision import Action, Stakes, Verdict, decide
from fkjax.trial.design import is_capped, rules_at
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.enrichment import Cohort, Criterion, population_weights
from fkjax.trial.forecast import Foresight, Outlook, foresee
from fkjax.trial.inputs import Analyst, Rules, Snapshot
from fkjax.trial.subspace import Benefit, Rows

# Runs `step(*shared, *own)`, given the step, what all trials share, and each trial's own.
Run = Callable[..., Any]
# Samples the posterior as far as the stakes call for, and gives a report on that sampling.
Sample = Callable[[Target, Stakes], tuple[Benefit, Any]]


class Plan(NamedTuple):
    """What was fixed before a look."""

    analyst: Analyst
    rules: Rules
    test: EfficacyTest
    given: tuple[Any, ...]  # what the test says of this look
    weighted: bool  # whether the patients are weighted back to the population
    estimated: tuple[Action, ...]  # the actions that come with an adjusted estimate
    tested: Tested | None = None  # if this look's test has been made, and is not to be made again
    certified: Any = None  # of a menu, if that is settled whatever the test finds
    foresight: Foresight | None = None
    closing: Any = None  # the rules and what is given, for a trial that a cap makes end here

    @classmethod
    def of(cls, analyst: Analyst, test: EfficacyTest, number: int, estimated: Any) -> "Plan":
        """The look is counted from 0."""
        rules = rules_at(test.design, number, test.skipped)
        weighted = test.design.weights == "population"
        return cls(analyst, rules, test, test.given(number), weighted, tuple(estimated))

    def simulated(self, number: int) -> "Plan":
        """With what a real trial's committee would see to: a forecast, and an early end."""
        design, closing = self.test.design, None
        if is_capped(design):
            last = len(design.looks) - 1
            final = Plan.of(
                self.analyst, replace(self.test, skipped=tuple(range(number, last))), last, ()
            )
            closing = final.rules, *final.given
        return self._replace(foresight=Foresight.of(self.test, number, real=False), closing=closing)


class TrialState(NamedTuple):
    """What a trial carries from look to look. Each tuple starts with the trial's opening."""

    sizes: Int[Array, " looks"]  # the outcomes or events at which this trial's looks fall
    criteria: tuple[Criterion, ...]  # who could enter after each look
    tested: tuple[Tested, ...]  # the test of efficacy after each look

    @classmethod
    def opening(cls, test: EfficacyTest, family: Family, blank: Any = None) -> "TrialState":
        """A `blank` posterior gives the first criterion the shape of the later ones."""
        sizes: Any = np.array(test.design.looks)
        criterion = Criterion(benefit=None if test.menu else blank, menu=test.subgroups)
        return cls(sizes, (criterion,), (test.opening(family),))

    def under(self, test: EfficacyTest) -> "TrialState":
        """With the subgroups as that test has them coded."""
        return self._replace(criteria=tuple(c._replace(menu=test.subgroups) for c in self.criteria))

    @property
    def previous(self) -> "TrialState":
        return TrialState(self.sizes, self.criteria[:-1], self.tested[:-1])


class Finding(NamedTuple):
    verdict: Verdict
    adjusted: Adjusted  # NaN unless the plan asks for it
    sampling: Any  # the report that came with the draws
    claimed: Array  # the adjusted estimate, on the scale of a claim
    outlook: Outlook | None = None


def look(
    key: Array,
    plan: Plan,
    state: TrialState,
    patients: Snapshot,
    draws: Sample,
    batch: Run | None = None,
) -> tuple[TrialState, Finding]:
    """The draws are asked for, and not handed in, since how many it takes depends on the stakes.

    With `batch`, each step is mapped over many trials. A trial alone can afford its test in full.
    """
    run, (analyst, rules, test, given, *_) = batch or alone, plan
    weights = weights_of(state, patients, run) if plan.weighted else patients.weights
    target, rows = run(_prepare, (analyst,), patients.now, weights)
    stakes = Stakes(_own_rules(plan, patients.final), rows, weights)
    if test.has_menu and test.design.efficacy_margin and not analyst.family.claims_effect:
        stakes = stakes._replace(rules=run(_as_effects, (analyst,), stakes.rules, patients.now))

    patients = patients._replace(subgroup=state.criteria[-1].subgroup)
    own: Any = key, state.tested[-1], patients, target.basis
    shared = analyst, rules.for_test, *given
    if not batch:
        tested = plan.tested or test.step_in_full(shared, *own)
    elif (closing := plan.closing) is None:
        tested = batch(test.step, shared, *own)
    else:
        both = shared, (analyst, closing[0].for_test, *closing[1:])
        tested = batch(_or_closing(test.step), both, patients.final, *own)
    offer = test.menu and run(test.offer, shared[1:], tested, patients)
    if offer and plan.certified is not None:
        offer = offer._replace(certified=plan.certified)
    stakes = stakes._replace(z=tested.z, offer=offer)

    benefit, sampling = draws(target, stakes)
    sizes, outlook = state.sizes, None
    if plan.foresight:
        own = sizes, patients, stakes, benefit
        outlook, stakes = run(foresee, (analyst, plan.foresight), *own)
        sizes = outlook.sizes
    wanted = np.isin(list(Action), plan.estimated)
    own = patients.now, target, stakes, benefit
    verdict, adjusted, claimed, criterion = run(_conclude, (analyst, wanted), *own)
    menu = state.criteria[-1].menu
    criterion = criterion._replace(menu=menu) if menu else criterion._replace(benefit=benefit)
    following = TrialState(sizes, (*state.criteria, criterion), (*state.tested, tested))
    return following, Finding(verdict, adjusted, sampling, claimed, outlook)


def _own_rules(plan: Plan, final: Any) -> Rules:
    """For each trial."""
    rules = Rules(*(np.full(np.shape(final), each) for each in plan.rules))
    if plan.closing:
        rules = jax.tree.map(partial(jnp.where, final), plan.closing[0], rules)
    return rules._replace(last=rules.last | final)


def _as_effects(analyst: Analyst, rules: Rules, patients: Patients) -> Rules:
    """With the claim's margin on the model's scale, wherever the posterior's rules use it."""
    stated, sign = rules.efficacy_margin, analyst.sign
    effect = jnp.round(sign * analyst.family.as_effect(sign * stated, patients), 3)
    margins = {n: getattr(rules, n) for n in ("margin", "efficacy_margin", "futility_margin")}
    return rules._replace(**{n: jnp.where(x == stated, effect, x) for n, x in margins.items()})


@cache
def _or_closing(step: Callable[..., Any]) -> Callable[..., Any]:
    def either(planned: Any, closing: Any, final: Array, *own: Any) -> Any:
        return step(*jax.tree.map(partial(jnp.where, final), closing, planned), *own)

    either.__name__ = f"{step.__name__}_or_closing"
    return either


def weights_of(state: TrialState, patients: Snapshot, run: Run) -> Float[Array, "*trials n"]:
    """The weights that undo the enrichment of the looks so far."""
    if len(state.criteria) == 1:
        return patients.weights
    eligible = [run(Criterion.admits, (), each, patients.now.x) for each in state.criteria]
    pasts = [(each.enrolled, each.prevalence) for each in state.criteria]
    return run(_weigh, (), pasts, eligible, patients.weights)  # type: ignore[no-any-return]


def _weigh(pasts: list[tuple[Any, Any]], eligible: list[Array], weights: Array) -> Array:
    """`pasts` has the number enrolled as each criterion was set, and its prevalence."""
    totals = pairwise([*(enrolled for enrolled, _ in pasts), jnp.sum(weights > 0)])
    cohorts = [
        Cohort(jnp.maximum(after - before, 0), admitted, prevalence)
        for (before, after), admitted, (_, prevalence) in zip(totals, eligible, pasts, strict=True)
    ]
    return weights * population_weights(cohorts)


def _prepare(
    analyst: Analyst, patients: Patients, weights: Float[Array, " n"]
) -> tuple[Target, Rows]:
    target = analyst.family.target(analyst.layout, analyst.prior, patients)
    x = jnp.where(weights[:, None] > 0, patients.x, 0)
    return target, effect_matrix(analyst.layout, target.basis, x)


def _conclude(
    analyst: Analyst,
    estimated: Array,
    patients: Patients,
    target: Target,
    stakes: Stakes,
    benefit: Benefit,
) -> tuple[Verdict, Adjusted, Array, Criterion]:
    stakes = stakes._replace(rows=stakes.rows.astype(benefit.draws.dtype))
    rules, rows, weights, *_ = stakes
    verdict = decide(stakes, benefit.draws, benefit.probability(rows, rules.margin))
    adjusted = lax.cond(
        estimated[verdict.action],
        lambda: adjust(analyst, target, patients, benefit.draws, rows, weights, verdict.shares),
        lambda: Adjusted(*jnp.full(3, jnp.nan, float)),
    )
    # Should a committee carry on past a stop, the design's enrichment is taken to hold.
    everyone = verdict.widened | ~jnp.asarray(rules.enriches)
    everyone |= jnp.isnan(verdict.prob_efficacy) & (stakes.offer is None)
    share = jnp.where(everyone, 1, verdict.prevalence)
    criterion = Criterion(jnp.sum(weights > 0), everyone, share, rules.margin, rules.alpha)
    criterion = criterion._replace(subgroup=jnp.where(everyone, 0, verdict.subgroup))
    effect = analyst.family.as_contrast(analyst.sign * adjusted.adjusted, patients, verdict.shares)
    least = -jnp.inf if stakes.offer is None else stakes.offer.least[verdict.subgroup]
    return verdict, adjusted, jnp.maximum(analyst.sign * effect, least), criterion
