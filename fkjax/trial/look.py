"""One look, for a simulated trial and a real one alike."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.families.family import Family
from fkjax.model.basis import effect_matrix
from fkjax.model.patients import Patients
from fkjax.model.target import Target
from fkjax.runtime.compiler import alone
from fkjax.trial.adjustment import Adjusted, adjust
from fkjax.trial.decision import Action, Stakes, Verdict, decide
from fkjax.trial.design import is_capped, rules_at
from fkjax.trial.efficacy.base import EfficacyTest, StageData, StagePlan, Tested
from fkjax.trial.enrichment import Criterion, admits, population_weights
from fkjax.trial.forecast import ForecastPlan, Outlook, forecast
from fkjax.trial.inputs import Analyst, Rules, Snapshot, complete
from fkjax.trial.subspace import Benefit, Rows

# Given a step and what all trials share, gives a function of each trial's own. All are named.
Run = Callable[..., Callable[..., Any]]
# Samples the posterior as far as the stakes call for, and gives a report on that sampling.
Sample = Callable[[Target, Stakes], tuple[Benefit, Any]]


class Plan(NamedTuple):
    """What was fixed before a look."""

    analyst: Analyst
    rules: Rules
    test: EfficacyTest
    menu: Any  # as the test has it at this look
    estimated: tuple[Action, ...]  # the actions that come with an adjusted estimate
    tested: Tested | None = None  # if this look's test has been made, and is not to be made again
    certified: Any = None  # of a menu, if that is settled whatever the test finds
    forecast: ForecastPlan | None = None
    closing: Any = None  # the plan for a trial that a cap makes end here

    @classmethod
    def of(
        cls,
        analyst: Analyst,
        test: EfficacyTest,
        number: int,
        estimated: Any = (),
        criterion: Criterion | None = None,
    ) -> "Plan":
        """The look is counted from 0. A real one has the `criterion` of its stage."""
        rules = rules_at(test.design, number, test.skipped)
        return cls(analyst, rules, test, test.menu_at(number, criterion), tuple(estimated))

    @property
    def stage(self) -> StagePlan:
        return StagePlan(self.analyst, self.rules.for_test, self.menu)

    @property
    def weighted(self) -> bool:
        """Whether the patients are weighted back to the population."""
        return bool(self.test.design.weights == "population")

    def simulated(self, number: int) -> "Plan":
        """With what a real trial's committee would see to: a forecast, and an early end."""
        test, last, closing = self.test, len(self.test.design.looks) - 1, None
        if is_capped(test.design):
            closing = Plan.of(self.analyst, replace(test, skipped=tuple(range(number, last))), last)
        return self._replace(forecast=ForecastPlan.of(test, number, real=False), closing=closing)


class TrialState(NamedTuple):
    """What a trial carries from look to look. Each tuple starts with the trial's opening."""

    sizes: Int[Array, " looks"]  # the outcomes or events at which this trial's looks fall
    criteria: tuple[Criterion, ...]  # who could enter after each look
    tested: tuple[Tested, ...]  # the test of efficacy after each look

    @classmethod
    def opening(cls, test: EfficacyTest, family: Family, blank: Any = None) -> "TrialState":
        """A `blank` posterior gives the first criterion the shape of the later ones."""
        sizes: Any = np.array(test.design.looks)
        criterion = Criterion().resting_on(test.subgroups, blank)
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
    run, analyst, test = batch or alone, plan.analyst, plan.test
    weights = weights_of(state, patients, run) if plan.weighted else patients.weights
    target, rows = run(_prepare, analyst=analyst)(patients=patients.now, weights=weights)
    rules, margin = _own_rules(plan, patients.final), test.design.efficacy_margin
    if margin and test.is_on_claims_scale(margin) and not analyst.family.contrast.is_effect:
        rules = run(_as_effects, analyst=analyst)(rules=rules, patients=patients.now)

    patients = patients._replace(subgroup=state.criteria[-1].subgroup)
    data = StageData(key, state.tested[-1], patients, target.basis)
    tested = plan.tested or _test(plan, data, batch)
    offered = run(test.offer, rules=plan.rules.for_test, menu=plan.menu)
    offer = offered(tested=tested, patients=patients)
    if offer and plan.certified is not None:
        offer = offer._replace(certified=plan.certified)

    # Every look gives these the same types, so that its steps are compiled once.
    z = tested.z if batch else np.float64(tested.z)
    stakes = Stakes(rules, rows, weights, z, offer, hopeless=np.zeros(np.shape(rules.last), bool))
    benefit, sampling = draws(target, stakes)
    sizes, outlook = state.sizes, None
    if plan.forecast:
        foresee = run(forecast, analyst=analyst, plan=plan.forecast)
        outlook, stakes = foresee(sizes=sizes, patients=patients, stakes=stakes, benefit=benefit)
        sizes = outlook.sizes
    conclude = run(_conclude, analyst=analyst, estimated=np.isin(list(Action), plan.estimated))
    verdict, adjusted, claimed, criterion = conclude(
        patients=patients.now, target=target, stakes=stakes, benefit=benefit
    )
    criterion = criterion.resting_on(state.criteria[-1].menu, benefit)
    following = TrialState(sizes, (*state.criteria, criterion), (*state.tested, tested))
    return following, Finding(verdict, adjusted, sampling, claimed, outlook)


def completed(analyst: Analyst, patients: Snapshot, run: Run) -> Snapshot:
    """As a look is to be given them. Those who are not yet due have no part in it."""
    if patients.now.visits is None:
        return patients
    return patients._replace(now=run(complete, analyst=analyst)(patients=patients.now))


def _test(plan: Plan, data: StageData, batch: Run | None) -> Tested:
    if not batch:
        return plan.test.step_in_full(plan.stage, data)
    if not plan.closing:
        return batch(plan.test.step, plan=plan.stage)(data=data)
    step = _or_closing(plan.test.step)
    return batch(step, plan=plan.stage, closing=plan.closing.stage)(data=data)


def _own_rules(plan: Plan, final: Any) -> Rules:
    """For each trial."""
    rules = Rules(*(np.full(np.shape(final), each) for each in plan.rules))
    if plan.closing:
        rules = jax.tree.map(partial(jnp.where, final), plan.closing.rules, rules)
    return rules._replace(last=rules.last | final)


def _as_effects(analyst: Analyst, rules: Rules, patients: Patients) -> Rules:
    """With the claim's margin on the model's scale, wherever the posterior's rules use it."""
    stated, sign = rules.efficacy_margin, analyst.sign
    effect = jnp.round(sign * analyst.family.contrast.to_effect(sign * stated, patients), 3)
    margins = {n: getattr(rules, n) for n in ("margin", "efficacy_margin", "futility_margin")}
    return rules._replace(**{n: jnp.where(x == stated, effect, x) for n, x in margins.items()})


@cache
def _or_closing(step: Callable[..., Any]) -> Callable[..., Any]:
    def either(plan: StagePlan, closing: StagePlan, data: StageData) -> Any:
        return step(jax.tree.map(partial(jnp.where, data.patients.final), closing, plan), data)

    either.__name__ = f"{step.__name__}_or_closing"
    return either


def weights_of(state: TrialState, patients: Snapshot, run: Run) -> Float[Array, "*trials n"]:
    """The weights that undo the enrichment of the looks so far."""
    if len(state.criteria) == 1:
        return patients.weights
    eligible = [run(admits)(criterion=each, x=patients.now.x) for each in state.criteria]
    pasts = [(each.enrolled, each.prevalence) for each in state.criteria]
    return run(population_weights)(pasts=pasts, eligible=eligible, weights=patients.weights)


def _prepare(
    analyst: Analyst, patients: Patients, weights: Float[Array, " n"]
) -> tuple[Target, Rows]:
    target = analyst.target(patients)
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
    chosen = benefit.draws, rows, weights, verdict.shares
    adjusted = lax.cond(
        estimated[verdict.action],
        lambda: adjust(analyst.smoothed(patients, target), analyst.sign, *chosen),
        lambda: Adjusted(*jnp.full(3, jnp.nan, float)),
    )
    # Should a committee carry on past a stop, the design's enrichment is taken to hold.
    everyone = verdict.widened | ~jnp.asarray(rules.enriches)
    everyone |= jnp.isnan(verdict.prob_efficacy) & (stakes.offer is None)
    share = jnp.where(everyone, 1, verdict.prevalence)
    criterion = Criterion(jnp.sum(weights > 0), everyone, share, rules.margin, rules.alpha)
    criterion = criterion._replace(subgroup=jnp.where(everyone, 0, verdict.subgroup))
    effect = analyst.sign * adjusted.adjusted
    claimed = analyst.sign * analyst.family.contrast.from_effect(effect, patients, verdict.shares)
    if offer := stakes.offer:
        # An effect on another scale is turned into the claim's only roughly, and mostly too high.
        if analyst.likelihood != analyst.family.likelihood or not analyst.family.contrast.is_effect:
            claimed = jnp.fmin(claimed, offer.plain[verdict.subgroup])
        claimed = jnp.maximum(claimed, offer.least[verdict.subgroup])
    return verdict, adjusted, claimed, criterion
