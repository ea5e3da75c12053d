"""One look at a real trial, as a plain record, and the analysis that makes it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.model.spec import Model, settled
from fkjax.monitoring.continuity import departures
from fkjax.monitoring.enrichment import weights_after
from fkjax.monitoring.match import match
from fkjax.monitoring.plausibility import allocation_cautions, cohort_cautions
from fkjax.notes import Kind, notes_of
from fkjax.posterior.chains import fit_data, most_draws
from fkjax.posterior.decision import WITHHELD, Decision, Occasion, real_look
from fkjax.posterior.record import Fit
from fkjax.trial.design import Design, efficacy_test
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.menu import shares_together
from fkjax.trial.look import TrialState

CHAINS = 4
_EXTENSIONS = 4, 16  # the multiples of the draws that a close call gets

ACTIONS = {
    "efficacy": "Stop for efficacy",
    "futility": "Stop for futility",
    "no-efficacy": "End the trial: efficacy was not shown",
    "continue": "Continue, enrolling everyone",
    "enrich": "Continue, enrolling only from the effective subspace",
    WITHHELD: "No decision: the chains have not converged",
}
STOPS = ("efficacy", "futility", "no-efficacy")


@dataclass(frozen=True, eq=False)
class Look:
    study: str
    method: str
    test: EfficacyTest  # with its design
    fit: Fit
    state: TrialState  # as the look leaves it
    decision: Decision
    absent: np.ndarray | None = None  # the rows of patients once analysed, who may yet return

    @property
    def design(self) -> Design:
        return self.test.design  # type: ignore[no-any-return]

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights that the decision gave to the patients who are enrolled."""
        if self.design.weights == "sample":
            return np.ones(len(self.fit.data.enrolled))
        return weights_after(self.state.previous, self.fit.data)


def analyse(
    names: tuple[str, str],
    model: Model,
    data: Data,
    occasion: Occasion,
    previous: Look | None,
    draws: int,
    seed: int,
) -> Look:
    """`names` are those of the study and the method."""
    (test, number, state, *_), family = occasion, data.coding.family
    design, earlier, absent = test.design, previous.fit.data if previous else None, None
    found = [*departures(data, earlier, occasion), *_changes(previous, design)]
    found += allocation_cautions(data, earlier, design)
    if earlier:
        found += cohort_cautions(data, earlier, model, state.criteria[-1])
    if (
        test.menu
        and (raised := test.raised(number - 1, _together(test, model, data, state))) is not test
    ):
        test, occasion = raised, occasion._replace(test=raised)
        found.append(
            "The subgroups overlap less than the study assumed, so the planned boundaries would "
            "spend too much error. They have been raised."
        )
    now, before = data.patients, data.patients.unseen
    if previous and test.has_stages:
        matched = match(previous.fit.data, previous.absent, data)
        before, absent = matched.as_before(now), matched.absent
        if not family.is_new(now, before).any():
            raise InputError("no outcome is new since the previous look. Give the new export.")
    cautions = notes_of(Kind.PLAN, found) + notes_of(
        Kind.VALUES, test.cautions(family, now, before)
    )

    more = [draws * each for each in _EXTENSIONS if draws * each <= most_draws(model, CHAINS)]
    fits = (fit_data(model, data, CHAINS, each, seed) for each in (draws, *more))
    fit, state, decision = real_look(model, data, seed, occasion._replace(before=before), fits)
    data = data.cautioned(cautions + notes_of(Kind.PRECISION, _doubts(fit, state, decision)))
    return Look(*names, test, replace(fit, data=data), state, decision, absent)


def _together(test: EfficacyTest, model: Model, data: Data, state: TrialState) -> np.ndarray:
    """How the subgroups overlap in the population's outcomes or events. No arm has a part in it."""
    members = test.menu.members(data.coding.settle(model), data.coding.factors, data.x)
    return shares_together(members, weights_after(state, data)[: len(data.x)] * data.complete)


def _doubts(fit: Fit, state: TrialState, decision: Decision) -> Iterator[str]:
    if decision.action == WITHHELD:
        yield "The decision is withheld. Ask for more draws, or simplify the model."
    elif not state.tested[-1].settled:
        yield (
            f"Too close to call: even with {decision.arrangements:,} arrangements, Monte Carlo "
            "error could put z on either side of the boundary. The decision is valid if the seed "
            "was fixed beforehand. Do not try others."
        )
    elif not decision.settled:
        yield (
            f"Too close to call: even with {len(fit.benefit_coef):,} draws, Monte Carlo error "
            "could change this decision. Ask for more draws, or treat the result as on the "
            "threshold."
        )


def _changes(previous: Look | None, design: Design) -> Iterator[str]:
    if previous and previous.design != design:
        risk = efficacy_test(design).caveats.on_change
        yield f"The design has changed since the previous look, so {risk} may not hold."
    if previous and previous.decision.action in STOPS:
        yield f"The previous look said: {ACTIONS[previous.decision.action].lower()}."


def state_after(
    previous: Look | None, model: Model, test: EfficacyTest, look: int, family: Family
) -> TrialState:
    """The state from which a look goes on. It is refused if it cannot follow the `previous`."""
    design, opening = test.design, TrialState.opening(test, family)
    if previous is None:
        folder = f"it needs the folder of look {look - 1} (previous= / --previous)."
        if look > 1 and test.has_stages:
            raise InputError(
                f"the {test.name} test at look {look} needs to know whose outcomes are new, so "
                + folder
            )
        if look > 1 and design.enrichment and design.weights == "population":
            raise InputError(f"look {look} is weighted for any earlier enrichment, so {folder}")
        return opening
    if previous.decision.look != look - 1:
        raise InputError(
            f"look {look} cannot follow look {previous.decision.look}, the previous one given."
        )
    if previous.decision.action == WITHHELD:
        raise InputError("the previous look's decision was withheld. Run it again with more draws.")
    if settled(previous.fit.model, {}) != model:
        raise InputError(f"the previous look used another model, of method {previous.method!r}.")
    test.require_same(previous.test)
    if design.weights == "population" and len(previous.state.criteria) != look:
        raise InputError("the previous look was itself run without the look before it.")
    return previous.state._replace(sizes=opening.sizes)
