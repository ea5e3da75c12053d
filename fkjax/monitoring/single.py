"""A look that follows no other: a certified fit, or a design applied to a posterior."""

from dataclasses import replace
from typing import Any

import numpy as np

from fkjax.data.doubts import require_trusted
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.monitoring.decision import Decision, PendingLook, real_look
from fkjax.posterior.record import Fit
from fkjax.trial.design import Design, check_look, efficacy_test, has_forecasts, planned_test
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.menu import Candidates
from fkjax.trial.efficacy.overlaps import observed_overlaps
from fkjax.trial.look import TrialState

_MOST_MEMBERSHIPS = 100_000_000  # subgroups times patients


def own_test(model: Model, data: Data, test: EfficacyTest) -> EfficacyTest:
    """With no study behind it, any menu is planned for the trial's own patients."""
    coding = data.coding
    barred = (coding.outcome, coding.treatment, *coding.event.split(" = ")[:1], "arm", "treated")

    def overlaps(test: EfficacyTest) -> np.ndarray:
        if len(test.names) > (most := _MOST_MEMBERSHIPS // len(data.x)):
            raise InputError(
                f"with {len(data.x):,} patients the limit is {most:,} subgroups, and this menu has "
                f"{len(test.names):,}. List those that matter (subgroups= / --subgroup)."
            )
        return observed_overlaps(coding.analyst(model), test.subgroups, data.patients)

    candidates = Candidates(coding.settle(model), data.x, coding.written, overlaps, barred)
    return planned_test(test, lambda: candidates)


def certifying(subgroups: Any, type1: float | None) -> EfficacyTest:
    """For a finished trial: one look, of any size."""
    design = Design(looks=[100], subgroups=subgroups)
    return efficacy_test(design if type1 is None else design.replace(type1=type1))


def certified(fit: Fit, test: EfficacyTest) -> Fit:
    return replace(decide_afresh(fit, test, 1)[0], subgroups=test.design.subgroups)


def decide_afresh(
    fit: Fit,
    test: EfficacyTest,
    number: int,
    state: TrialState | None = None,
    elapsed: float | None = None,
) -> tuple[Fit, Decision]:
    """The decision on a fit that knows of no earlier test."""
    check_look(test.design, number)
    data, name = fit.data, test.name
    if fit.draws.own_likelihood:
        test.refuse(
            f"the {name} test would ignore your numpyro model, with any offset or clustering in "
            "it, so its level need not hold. If your patients are independent, write the model as "
            "f(predictor, patients, y) and give it to fkjax.fit or fkjax.interim as "
            "Model(likelihood=f), which takes every test. To apply a threshold to this posterior, "
            'give the design test = "posterior", whose type I error is not controlled.'
        )
    else:
        require_trusted(data)
    if not data.testable:
        test.refuse(
            f"the {name} test needs separate patients, and these rows seem to be visits. Give "
            "Terms the column that names the patient, as id=."
        )
    if data.pruned:
        test.refuse("the arms chose this pruned model, so test with the fit that it came from.")
    if number > 1:
        test.refuse(
            f"the {name} test at look {number} needs the looks before it. Use fkjax.interim."
        )
    data = data.stratified(fit.model, test.strata(data.coding.family))
    test = own_test(fit.model, data, test)
    if has_forecasts(test.design):
        fit.require_likelihood("a forecast of power")
    opening = TrialState.opening(test, data.coding.family)
    state = opening if number == 1 or not state else opening._replace(criteria=state.criteria)
    pending = PendingLook(test, number, state, elapsed=elapsed)
    fit, _, decision = real_look(fit.model, data, fit.seed, pending, [fit])
    return fit, decision
