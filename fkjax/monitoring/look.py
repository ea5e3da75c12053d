"""One look at a real trial, as a plain record, and the analysis that makes it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fkjax.errors import InputError
from fkjax.model.spec import Model, settled
from fkjax.model.target import Patients
from fkjax.monitoring.continuity import departures
from fkjax.monitoring.enrichment import Criterion, enrolment_weights
from fkjax.monitoring.matching import match
from fkjax.monitoring.plausibility import allocation_cautions, cohort_cautions
from fkjax.monitoring.stages import History, require_same_test
from fkjax.notes import Kind, notes_of
from fkjax.posterior.data import Data
from fkjax.posterior.deciding import WITHHELD, Decision, decide_on, next_stage
from fkjax.posterior.record import Fit
from fkjax.posterior.sampling import fit_data, most_draws
from fkjax.posterior.subspace import Subspace
from fkjax.posterior.testing import no_earlier_look, strata_cautions
from fkjax.settings import require_share
from fkjax.trial.design import Design

CHAINS = 4
_EXTENSIONS, _GROWTH = 2, 4

ACTIONS = {
    "efficacy": "Stop for efficacy",
    "futility": "Stop for futility",
    "no-efficacy": "End the trial: efficacy was not shown",
    "continue": "Continue, enrolling everyone",
    "enrich": "Continue, enrolling only from the effective subspace",
    WITHHELD: "No decision: the chains have not converged",
}
STOPS = ("efficacy", "futility", "no-efficacy")


@dataclass(frozen=True)
class Plan:
    """What a look was run under."""

    study: str
    method: str
    design: Design
    earlier: tuple[Criterion, ...]
    history: History = field(default_factory=History)


@dataclass(frozen=True, eq=False)
class Look:
    fit: Fit
    plan: Plan
    decision: Decision

    @cached_property
    def weights(self) -> np.ndarray:
        return enrolment_weights(self.fit.data.enrolled, self.plan.design, self.plan.earlier)

    def subspace(self, alpha: float | None = None, margin: float | None = None) -> Subspace:
        design = self.plan.design
        alpha = design.alpha if alpha is None else require_share("alpha", alpha)
        return Subspace(self.fit, alpha, design.margin if margin is None else margin, self.weights)

    def next_criterion(self) -> Criterion:
        """Should a committee carry on past a stop, the design's enrichment is taken to hold."""
        fit, decision, design, x = self.fit, self.decision, self.plan.design, self.fit.data.enrolled
        if decision.widened or not design.enrichment or np.isnan(decision.prob_efficacy):
            return Criterion(len(x))
        rule = design.alpha, design.margin
        eligible = int(fit.members(x, *rule).sum())
        return Criterion(
            len(x), eligible, decision.prevalence, *rule, fit.curves, fit.benefit_coef, fit.model
        )


def analyse(
    model: Model, data: Data, plan: Plan, previous: Look | None, look: int, draws: int, seed: int
) -> Look:
    """Sample, and sample more while Monte Carlo error could change the decision."""
    found = [*departures(data, plan.design, plan.earlier, look), *_changes(previous, plan.design)]
    found += allocation_cautions(data, previous.fit.data if previous else None, plan.design)
    if previous:
        found += cohort_cautions(data, previous.fit.data, model, plan.earlier[-1])
    cautions = notes_of(Kind.PLAN, found)
    weights, doubts = enrolment_weights(data.enrolled, plan.design, plan.earlier), []
    stages = None
    if plan.design.test == "randomisation":
        before, history = _carried_on(previous, data)
        stages = next_stage(model, data, plan.design, history.p_values, before, seed)
        plan, cautions = replace(plan, history=history), cautions + strata_cautions(data, before)
    on_boundary = stages is not None and not stages.latest.settled  # which no draws would mend
    for extension in range(_EXTENSIONS + 1):
        fit = fit_data(model, data, CHAINS, draws, seed)
        decision = decide_on(fit, plan.design, look, weights, stages)
        sure = (decision.settled or on_boundary) and decision.action != WITHHELD
        if sure or extension == _EXTENSIONS or draws * _GROWTH > most_draws(model, CHAINS):
            break
        draws *= _GROWTH
    if decision.action == WITHHELD:
        doubts.append("The decision is withheld. Ask for more draws, or simplify the model.")
    elif on_boundary:
        doubts.append(
            f"Too close to call: even with {decision.arrangements:,} arrangements, Monte Carlo "
            "error could put z on either side of the boundary. The decision is valid if the seed "
            "was fixed beforehand. Do not try others."
        )
    elif not decision.settled:
        doubts.append(
            f"Too close to call: even with {CHAINS * draws:,} draws, Monte Carlo error could "
            "change this decision. Ask for more draws, or treat the result as on the threshold."
        )
    data = data.cautioned(cautions + notes_of(Kind.PRECISION, doubts))
    return Look(replace(fit, data=data), plan, decision)


def _changes(previous: Look | None, design: Design) -> Iterator[str]:
    if previous and previous.plan.design != design:
        risk = "its calibration" if design.test == "posterior" else "its simulated power"
        yield f"The design has changed since the previous look, so {risk} may not hold."
    if previous and previous.decision.action in STOPS:
        yield f"The previous look said: {ACTIONS[previous.decision.action].lower()}."


def _carried_on(previous: Look | None, data: Data) -> tuple[Patients, History]:
    if previous is None or previous.decision.p_value is None:
        return no_earlier_look(data), History()
    p_values, absent = previous.plan.history
    found = match(previous.fit.data, absent, data)
    before = found.as_before(data.patients)
    if not data.coding.family.is_new(data.patients, before).any():
        raise InputError("no outcome is new since the previous look. Give the new export.")
    return before, History((*p_values, previous.decision.p_value), found.absent)


def earlier_criteria(
    previous: Look | None, model: Model, design: Design, look: int
) -> tuple[Criterion, ...]:
    if previous is None:
        if look > 1 and design.test == "randomisation":
            raise InputError(
                f"the randomisation test at look {look} needs to know whose outcomes are new, so "
                f"it needs the folder of look {look - 1} (previous= / --previous)."
            )
        if look > 1 and design.enrichment and design.weights == "population":
            raise InputError(
                f"look {look} is weighted for any earlier enrichment, so it needs the folder of "
                f"look {look - 1} (previous= / --previous)."
            )
        return ()
    if previous.decision.look != look - 1:
        raise InputError(
            f"look {look} cannot follow look {previous.decision.look}, the previous one given."
        )
    if previous.decision.action == WITHHELD:
        raise InputError("the previous look's decision was withheld. Run it again with more draws.")
    if settled(previous.fit.model, {}) != model:
        raise InputError(
            f"the previous look used another model, of method {previous.plan.method!r}."
        )
    require_same_test(previous.plan.design, design)
    if design.weights == "population" and len(previous.plan.earlier) != look - 2:
        raise InputError("the previous look was itself run without the look before it.")
    return (*previous.plan.earlier, previous.next_criterion())
