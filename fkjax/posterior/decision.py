"""A look at real patients, with the Monte Carlo error of what it finds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.compiler import on_host
from fkjax.data.doubts import require_trusted
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.padding import pad_rows
from fkjax.model.spec import Model
from fkjax.model.target import Patients
from fkjax.posterior.claim import Claim
from fkjax.posterior.outlook import near_futility, outlook_figures, standing_of
from fkjax.posterior.record import Fit, key_of
from fkjax.settings import is_integer
from fkjax.trial.adjustment import Adjusted
from fkjax.trial.decision import FORESEEN, Action, Stakes, Verdict, decide
from fkjax.trial.design import Design, efficacy_test, has_forecasts, planned_test, untesting
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.efficacy.menu import Candidates, Menu
from fkjax.trial.efficacy.overlaps import observed_overlaps
from fkjax.trial.forecast import Foresight
from fkjax.trial.inputs import Analyst
from fkjax.trial.look import Finding, Plan, TrialState, look
from fkjax.trial.subspace import Benefit, benefit_probability

ADJUSTED = ("delta_adjusted", "delta_adjusted_lower", "delta_adjusted_upper")
WITHHELD = "withheld"
_MOST_MEMBERSHIPS = 100_000_000  # subgroups times patients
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
    # If the trial could go on: its chance of success, with the enrolment that is recommended.
    conditional_error: float | None = None  # with a benefit of `efficacy_margin`
    conditional_power: float | None = None  # at the estimated benefit
    conditional_power_assumed: float | None = None  # at the design's `assumed_benefit`
    predictive_power: float | None = None  # over the posterior
    next_size: int | None = None  # the patients or events of the next look
    next_is_capped: bool | None = None  # whether a cap has cut that short, and makes it the last
    alternatives: list[dict[str, Any]] | None = None  # for each enrolment, the recommended first


class Occasion(NamedTuple):
    """Where a real trial stands as a look begins."""

    test: EfficacyTest  # with its design
    number: int  # of the look, from 1
    state: TrialState
    before: Patients | None = None  # the patients as the previous look saw them
    tested: Tested | None = None  # if this look's test has been made, and is not to be made again
    extra: bool = False  # whether it comes before that look, and can only stop for futility
    stop: Decision | None = None  # an earlier one, which stands whatever the data say now
    elapsed: float | None = None  # since the trial opened, if the user says

    def plan(self, analyst: Analyst) -> Plan:
        test, index = self.test.following(self.state.criteria[-1]), self.number - 1
        plan = Plan.of(analyst, test, index, Action)._replace(tested=self.tested)
        if not (self.extra or self.stop):
            foreseen = analyst.family.clock.can_project(test.design)
            return plan._replace(
                foresight=Foresight.of(test, index, real=True) if foreseen else None
            )
        rules = untesting(plan.rules, test.design, index)._replace(last=bool(self.stop))
        claimed = test.menu and np.array(test.menu.names) == (self.stop and self.stop.claim)
        return plan._replace(rules=rules, certified=claimed)


def real_look(
    model: Model, data: Data, seed: int, occasion: Occasion, fits: Iterable[Fit]
) -> tuple[Fit, TrialState, Decision]:
    """Takes one of the `fits` after another, while Monte Carlo error could change the action."""
    test, number, state, before, _, extra, stop, elapsed = occasion
    test.require_suited(data.coding.family)
    plan = occasion.plan(data.coding.analyst(model))
    patients = data.snapshot(before)
    if plan.foresight:
        patients = patients._replace(standing=standing_of(test.design, state, data, elapsed))
    if plan.weighted and data.weights is not None:
        patients = patients._replace(weights=pad_rows(data.weights, len(patients.weights)))

    def draws(_: Any, stakes: Stakes) -> tuple[Benefit, Any]:
        for fit in fits:
            errors, settled = _monte_carlo_errors(fit, stakes, extra)
            if settled and not fit.convergence.problem:
                break
        return fit.benefit, (fit, errors, settled)

    state, finding = look(key_of(seed, number), plan, state, patients, draws)
    verdict, adjusted, (fit, errors, settled), _, outlook = finding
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
    if test.menu:
        fit = replace(fit, claim=(claim := _claim(occasion, state.tested[-1], finding, fit)))
        figures |= claim.figures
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


def _claim(occasion: Occasion, tested: Tested, finding: Finding, fit: Fit) -> Claim:
    """Unconverged chains choose nothing."""
    test, stop, bounds = occasion.test, occasion.stop, tested.carried["bound"]
    names, chosen, level = test.menu.names, int(finding.verdict.subgroup), test.design.type1
    figures: Any = float(finding.claimed), float(bounds[chosen])
    margin = test.design.efficacy_margin
    if fit.convergence.problem or occasion.extra or (stop and not stop.certified):
        return Claim(names[chosen], False, [], figures[0], figures[1], level, margin)
    certified = [names[k] for k in np.flatnonzero(bounds > margin)]
    if stop and stop.certified:
        certified, figures = stop.certified, (stop.claim_estimate, stop.claim_bound)
    enrols = bool(finding.verdict.action <= Action.ENRICH)
    return Claim(names[chosen], enrols, certified, figures[0], figures[1], level, margin)


def own_test(model: Model, data: Data, design: Design) -> EfficacyTest:
    """With no study behind it, any menu is planned for the trial's own patients."""
    coding = data.coding
    barred = (coding.outcome, coding.treatment, *coding.event.split(" = ")[:1], "arm", "treated")
    given = coding.settle(model), data.x, coding.written, barred

    def overlaps(menu: Menu) -> np.ndarray:
        if len(menu.names) > (most := _MOST_MEMBERSHIPS // len(data.x)):
            raise InputError(
                f"with {len(data.x):,} patients the limit is {most:,} subgroups, and this menu has "
                f"{len(menu.names):,}. List those that matter (subgroups= / --subgroup)."
            )
        subgroups = menu.subgroups(given[0], coding.written)
        return observed_overlaps(coding.analyst(model), subgroups, data.patients)

    return planned_test(design, Candidates(*given), overlaps)


def certifying(subgroups: Any, type1: float | None) -> Design:
    """For a finished trial: one look, of any size."""
    design = Design(looks=[100], subgroups=subgroups)
    return design if type1 is None else design.replace(type1=type1)


def certified(fit: Fit, design: Design, test: EfficacyTest | None = None) -> Fit:
    return replace(decide_afresh(fit, design, 1, test=test)[0], subgroups=design.subgroups)


def decide_afresh(
    fit: Fit,
    design: Design,
    number: int,
    state: TrialState | None = None,
    test: Any = None,
    elapsed: float | None = None,
) -> tuple[Fit, Decision]:
    """The decision on a fit that knows of no earlier test."""
    check_look(design, number)
    test, data = test or efficacy_test(design), fit.data
    if not fit.draws.own_likelihood:
        require_trusted(data)
    elif test.has_stages:
        raise InputError(
            f"the {test.name} test would ignore your numpyro model, with any offset or clustering "
            "in it, so its level need not hold. To apply a threshold to your posterior, give the "
            'design test = "posterior", whose type I error is not controlled.'
        )
    if test.has_stages and not data.testable:
        raise InputError(
            f"the {test.name} test needs separate patients, and these rows seem to be visits. Give "
            "Terms the column that names the patient, as id=."
        )
    if test.has_stages and data.pruned:
        raise InputError(
            "the arms chose this pruned model, so test with the fit that it came from."
        )
    if test.has_stages and number > 1:
        raise InputError(
            f"the {test.name} test at look {number} needs the looks before it. Use fkjax.interim."
        )
    if test.has_stages or data.coding.family.stratified:
        data = data.stratified(fit.model, design.strata)
    if test.menu is None:
        test = own_test(fit.model, data, design)
    if has_forecasts(design) and fit.draws.own_likelihood:
        fit.require_likelihood("a forecast of power")
    opening = TrialState.opening(test, data.coding.family)
    state = opening if number == 1 or not state else opening._replace(criteria=state.criteria)
    return real_look(
        fit.model, data, fit.seed, Occasion(test, number, state, elapsed=elapsed), [fit]
    )[::2]


def check_look(design: Design, look: Any) -> None:
    last = len(design.looks)
    if not (is_integer(look) and 1 <= look <= last):
        raise InputError(f"look should be an integer from 1 to {last}, not {look!r}.")


def adjusted_figures(fit: Fit, adjusted: Adjusted | None) -> dict[str, Any]:
    """The figures as treated minus control. None without a subspace, or for a user's likelihood."""
    if adjusted is None or np.isnan(adjusted[0]) or fit.draws.own_likelihood:
        return dict.fromkeys(ADJUSTED)
    estimate, *limits = (fit.data.coding.sign * float(each) for each in adjusted)
    return dict(zip(ADJUSTED, [estimate, *sorted(limits)], strict=True))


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
