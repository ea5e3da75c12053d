"""A look at real patients, with the Monte Carlo error of what it finds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.patients import Patients, pad_rows
from fkjax.model.spec import Model
from fkjax.monitoring.menu import with_menu
from fkjax.monitoring.outlook import near_futility, outlook_figures, standing_of
from fkjax.monitoring.tipping import Seen, with_tipping_point
from fkjax.posterior.claim import Claim
from fkjax.posterior.record import Fit, key_of
from fkjax.posterior.subspace import adjusted_figures
from fkjax.runtime.compiler import on_host
from fkjax.trial.decision import FORESEEN, Action, Stakes, Verdict, decide
from fkjax.trial.design import untesting
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.forecast import ForecastPlan
from fkjax.trial.inputs import Analyst
from fkjax.trial.look import Finding, Plan, TrialState, look
from fkjax.trial.subspace import Benefit, benefit_probability

WITHHELD = "withheld"
_GROUPS, _REPLICATES = 40, 200  # stretches of the chains, and resamplings of them


@dataclass(frozen=True)
class Decision:
    """`action` is "efficacy", "futility", "continue", "enrich", "no-efficacy" (at the last look)
    or "withheld" (the chains have not converged). Each `_se` is a Monte Carlo error."""

    action: str
    look: int
    settled: bool  # whether Monte Carlo error is too small to change the action
    prob_efficacy: float
    prob_efficacy_se: float
    prob_futility: float
    prob_futility_se: float
    prevalence: float  # of the subspace, before any widening
    prevalence_se: float
    widened: bool
    delta: float  # the effect, on the link's scale, averaged over the subspace that was tested
    delta_lower: float
    delta_upper: float
    delta_adjusted: float | None = None  # the same, allowing for the choice of the subspace
    delta_adjusted_lower: float | None = None
    delta_adjusted_upper: float | None = None
    # The rest are the test's, and None under a posterior threshold.
    p_value: float | None = None  # of this stage, given the earlier ones
    z: float | None = None  # of all the stages so far
    boundary: float | None = None
    error_spent: float | None = None  # up to and including this look
    arrangements: int | None = None
    # The subgroups test's. Formulas are "everyone" or as in a study file, and amounts are benefits.
    claim: str | None = None
    eligibility: str | None = None
    claim_estimate: float | None = None
    claim_bound: float | None = None
    certified: list[str] | None = None
    tipping_point: float | None = None  # the shift in missing treated outcomes that undoes a claim
    # If the trial could go on: its chance of success, with the enrolment that is recommended.
    conditional_error: float | None = None  # with a benefit of `efficacy_margin`
    conditional_power: float | None = None  # at the estimated benefit
    conditional_power_assumed: float | None = None  # at the design's `assumed_benefit`
    predictive_power: float | None = None  # over the posterior
    next_size: int | None = None  # the patients or events of the next look
    next_is_capped: bool | None = None  # whether a cap has cut that short, and makes it the last
    alternatives: list[dict[str, Any]] | None = None  # for each enrolment, the recommended first


class PendingLook(NamedTuple):
    """Where a real trial stands as a look begins."""

    test: EfficacyTest  # with its design
    number: int  # of the look, from 1
    state: TrialState
    before: Patients | None = None  # the patients as the previous look saw them
    tested: Tested | None = None  # if this look's test has been made, and is not to be made again
    extra: bool = False  # whether it comes before that look, and can only stop for futility
    stop: Decision | None = None  # an earlier one, which stands whatever the data say now
    elapsed: float | None = None  # since the trial opened, if the user says
    closed: tuple[Seen, ...] = ()  # the earlier stages, if any outcome is missing

    def plan(self, analyst: Analyst) -> Plan:
        test, index = self.test, self.number - 1
        plan = Plan.of(analyst, test, index, Action, self.state.criteria[-1])
        plan = plan._replace(tested=self.tested)
        if self.extra or self.stop:
            rules = untesting(plan.rules, test.design, index)._replace(last=bool(self.stop))
            claimed = np.array(test.names, object) == (self.stop and self.stop.claim)
            return plan._replace(rules=rules, certified=claimed)
        if analyst.family.clock.can_project(test.design):
            return plan._replace(forecast=ForecastPlan.of(test, index, real=True))
        return plan


def real_look(
    model: Model, data: Data, seed: int, pending: PendingLook, fits: Iterable[Fit]
) -> tuple[Fit, TrialState, Decision]:
    """Takes one of the `fits` after another, while Monte Carlo error could change the action."""
    test, number, state, before, _, extra, stop, elapsed, closed = pending
    test.require_suited(data.coding.family)
    plan = pending.plan(data.coding.analyst(model))
    patients = data.snapshot(before)
    if plan.forecast:
        patients = patients._replace(standing=standing_of(test.design, state, data, elapsed))
    if plan.weighted and data.weights is not None:
        patients = patients._replace(weights=pad_rows(data.weights, len(patients.weights)))

    def draws(_: Any, stakes: Stakes) -> tuple[Benefit, Any]:
        for fit in fits:
            errors, settled = _monte_carlo_errors(fit, stakes, extra)
            if settled and not fit.convergence.problem:
                break
        return fit.benefit, (fit, stakes, errors, settled)

    state, finding = look(key_of(seed, number), plan, state, patients, draws)
    verdict, adjusted, (fit, stakes, errors, settled), _, outlook = finding
    effect = data.coding.sign * verdict.delta
    lower, upper = np.quantile(effect, [0.025, 0.975]).tolist()
    figures: Any = {name: float(getattr(verdict, name)) for name in errors}
    if not extra:
        figures |= test.figures(number - 1, state.tested[-1], int(verdict.subgroup))
    if np.isnan(figures.get("z", 0)):
        raise InputError("the test failed numerically. Check the design's margins and weights.")
    action = Action(int(verdict.action)).label
    if extra and verdict.action <= Action.ENRICH:
        action = "continue" if state.criteria[-2].everyone else "enrich"
    if test.names:
        claim = _claim(pending, state.tested[-1], finding, fit)
        if data.seen is not None and claim.certified and not stop:
            latest = Seen(number - 1, before or data.patients.unseen, data.patients)
            claim = with_tipping_point(claim, plan, state.tested[-1], [*closed, latest])
        if not (extra or fit.convergence.problem):
            claim = with_menu(claim, plan, state, patients, stakes, fit)
        fit, figures = replace(fit, claim=claim), figures | claim.figures
    trusted = not (fit.convergence.problem or fit.draws.own_likelihood)
    if outlook and trusted and verdict.action in FORESEEN:
        figures |= outlook_figures(test, number, outlook)
        if figures["next_is_capped"]:
            sizes = np.minimum(state.sizes[number:], figures["next_size"])
            state = state._replace(sizes=np.append(state.sizes[:number], sizes))  # type: ignore[arg-type]
        settled &= not near_futility(test.design, figures["predictive_power"])
    decision = Decision(
        action=WITHHELD if fit.convergence.problem else stop.action if stop else action,
        look=int(number),
        settled=bool(stop) or (settled and (extra or bool(state.tested[-1].settled))),
        widened=bool(verdict.widened),
        delta=float(effect.mean()),
        delta_lower=lower,
        delta_upper=upper,
        **figures,
        **{f"{name}_se": error for name, error in errors.items()},
        **adjusted_figures(fit, adjusted),
    )
    return fit, state, decision


def _claim(pending: PendingLook, tested: Tested, finding: Finding, fit: Fit) -> Claim:
    """Unconverged chains choose nothing."""
    test, stop, bounds = pending.test, pending.stop, tested.carried["bound"]
    chosen, margin = int(finding.verdict.subgroup), test.design.efficacy_margin
    estimate, bound = float(finding.claimed), float(bounds[chosen])
    claim = Claim(test.names[chosen], False, [], estimate, bound, test.design.type1, margin)
    if fit.convergence.problem or pending.extra or (stop and not stop.certified):
        return claim
    if stop:
        figures: Any = {"estimate": stop.claim_estimate, "bound": stop.claim_bound}
        figures["tipping_point"] = stop.tipping_point
        return replace(claim, certified=stop.certified or [], **figures)
    certified = [test.names[k] for k in np.flatnonzero(bounds > margin)]
    return replace(claim, enrols=bool(finding.verdict.action <= Action.ENRICH), certified=certified)


def _monte_carlo_errors(fit: Fit, stakes: Stakes, extra: bool) -> tuple[dict[str, Any], bool]:
    """The errors of the verdict's figures, and whether they are too small to change the action."""
    draws, rules = fit.benefit_coef, stakes.rules
    groups = min(_GROUPS, len(draws))
    grouped = draws[: len(draws) // groups * groups].reshape(groups, -1, draws.shape[1])
    picks = np.random.default_rng(fit.seed).integers(groups, size=(_REPLICATES, groups))
    verdict, spread = _resample(stakes, draws, grouped, picks)
    errors = {}
    for name in ("prob_efficacy", "prob_futility", "prevalence"):
        finite = (replicates := getattr(spread, name))[np.isfinite(replicates)]
        known = np.isfinite(getattr(verdict, name)) and len(finite)
        errors[name] = float(finite.std()) if known else np.nan
    tests = [(verdict.prob_efficacy, rules.efficacy), (verdict.prob_futility, rules.futility)]
    # Resampling sees no error when every draw agrees, so the binomial error is a floor.
    close = any(
        abs(probability - level) < 3 * np.sqrt(level * (1 - level) / len(draws))
        for probability, level in tests[: 1 if verdict.action == Action.EFFICACY else 2]
    )
    alike = Action.ENRICH if extra else Action.CONTINUE  # an extra look leaves enrolment alone
    differs = np.maximum(spread.action, alike) != max(verdict.action, alike)
    return errors, not (close or np.any(differs))


@on_host
def _resample(
    stakes: Stakes, draws: Array, grouped: Array, picks: Array
) -> tuple[Verdict, Verdict]:
    """The verdict, and the verdicts of resampled chains, each with a subspace of its own."""
    rows, margin = stakes.rows, stakes.rules.margin
    by_group = lax.map(lambda group: benefit_probability(group, rows, margin), grouped)

    def replicate(pick: Array) -> Verdict:
        resampled = grouped[pick].reshape(-1, len(rows))
        verdict = decide(stakes, resampled, jnp.mean(by_group[pick], axis=0))
        return verdict._replace(shares=verdict.shares[:0], delta=verdict.delta[:0])

    verdict = decide(stakes, draws, benefit_probability(draws, rows, margin))
    return verdict, lax.map(replicate, picks)
