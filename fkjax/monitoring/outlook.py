"""What a real look expects of the rest of the trial, as plain figures."""

from itertools import pairwise
from typing import Any

import jax
import numpy as np

from fkjax.clocks.calendar import Calendar, Standing
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.words import EVERYONE
from fkjax.runtime.compiler import on_host
from fkjax.trial.design import Design, assumed_benefit, calendar_of, has_forecasts, is_capped
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.forecast import REAL_PATHS, Outlook
from fkjax.trial.look import TrialState

POWERS = "conditional_error", "conditional_power", "conditional_power_assumed", "predictive_power"
SUBSPACE = "the subspace"


def standing_of(design: Design, state: TrialState, data: Data, elapsed: float | None) -> Standing:
    """What an export does not say is taken from the plan's rates."""
    clock, enrolled, calendar = data.coding.family.clock, len(data.enrolled), calendar_of(design)
    due = len(data.x)
    cohorts = pairwise([*(each.enrolled for each in state.criteria), enrolled])
    pairs = zip(cohorts, state.criteria, strict=True)
    screened = float(sum(max(after - before, 0) / c.prevalence for (before, after), c in pairs))
    if elapsed is None and design.max_duration and has_forecasts(design):
        raise InputError(
            "this design acts on a forecast, which depends on the time that max_duration leaves. "
            "Give interim the time since the trial opened (elapsed= / --elapsed)."
        )
    if elapsed is None:
        entry = float(on_host(Calendar.ramped)(calendar, screened / calendar.rate))
        waited = design.min_follow_up + design.outcome_delay * (due == enrolled)
        elapsed = max(entry + waited, data.follow_up.max())
    return Standing(int(clock.size_of(data.patients, due)), screened, float(elapsed))


def outlook_figures(test: EfficacyTest, number: int, outlook: Outlook) -> dict[str, Any]:
    """Its fields of a `Decision`, for the look of that number (from 1)."""
    names, rows = test.names or (EVERYONE, SUBSPACE), {}
    lacking = []  # of each stage, for the caps
    for place in (int(outlook.taken), *np.argsort(-outlook.choices.prevalence)):
        own = jax.tree.map(lambda each, k=place: each[k].item(), outlook.choices._asdict())
        own["time"] = own["time"] if test.design.accrual_rate else np.nan
        own["conditional_power"] += 0 * own["estimate"]
        own["conditional_power_assumed"] += 0 * assumed_benefit(test.design)
        reach = int(own.pop("reach") + 1e-6)
        lacking.append(max(own["next_stage"] - reach, 0) * is_capped(test.design))
        own["next_stage"] -= lacking[-1]
        name = names[own.pop("group")]
        rows[name] = {"enrolment": name} | {k: None if np.isnan(x) else x for k, x in own.items()}
    advised, size = next(iter(rows.values())), int(outlook.sizes[number])
    return {name: advised[name] for name in POWERS} | {
        "next_size": size - lacking[0],
        "next_is_capped": lacking[0] > 0,
        "alternatives": [*rows.values()],
    }


def near_futility(design: Design, power: float | None) -> bool:
    """Whether Monte Carlo error could put a predictive power on either side of its limit."""
    limit = design.futility_power
    return bool(
        limit and power is not None and (power - limit) ** 2 < 4 * limit * (1 - limit) / REAL_PATHS
    )
