"""What a real look found in the subgroups of its menu, and in the patients outside its choice."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from fkjax.data.record import Data
from fkjax.posterior.claim import CERTIFIED, DROPPED, OUTSIDE, UNCERTIFIED, Claim, Row
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import on_host
from fkjax.trial.decision import Stakes
from fkjax.trial.efficacy.real_contrasts import limits_of, stage_of
from fkjax.trial.inputs import Snapshot
from fkjax.trial.look import Plan, TrialState
from fkjax.trial.subspace import benefit_probability

_RIVALS = 5  # that are shown of a menu that was built
_INTERVAL = np.array([0, 1, -1]) * ndtri(0.975)  # as boundaries: an estimate, and its 95% limits


def with_menu(
    claim: Claim, plan: Plan, state: TrialState, patients: Snapshot, stakes: Stakes, fit: Fit
) -> Claim:
    """The `state` is that after the look."""
    test, found = plan.test, state.tested[-1].carried
    place, members = test.place_of(claim.subgroup), test.members(patients.now.x)
    outside, size = ~members[place], len(fit.data.x)
    leaves_out = bool(claim.certified or claim.enrols) and outside[:size].any()
    certified = np.isin(test.names, claim.certified)
    twins = np.flatnonzero(certified & np.all(members[:, :size] == outside[:size], axis=1))

    shown: Any = np.arange(len(test.names))
    if not test.design.subgroups:
        scores = np.where(np.isfinite(found["bound"]), _scores(stakes, fit.benefit_coef), -np.inf)
        ranked = [k for k in np.lexsort((-scores, ~certified)) if k not in (0, place)]
        rivals = [k for k in ranked if np.isfinite(scores[k])][:_RIVALS]
        shown = list(dict.fromkeys([0, place, *rivals, *twins]))

    # A subgroup's estimate comes from the stages whose enrolment took in the whole of it.
    looks = [k for k in range(plan.menu.look + 1) if k not in test.skipped]
    whole = np.zeros(found["stages"].shape[:2], bool)
    whole[looks] = [test.still_open(each) for each in state.criteria[-len(looks) - 1 : -1]]
    stages = (found["stages"] * whole[..., None])[:, shown]
    estimates = limits_of(plan.analyst.family, stages, plan.menu.stage_weights, 0)

    rows = []
    for k, estimate in zip(shown, estimates, strict=True):
        verdict = CERTIFIED if certified[k] else UNCERTIFIED
        if not (certified[k] or whole[looks[-1], k]):
            verdict = f"{DROPPED} at look {max(np.flatnonzero(whole[:, k]), default=0) + 1}"
        figures = estimate, found["bound"][k], found["upper"][k]
        rows.append(_row(fit.data, test.names[k], members[k], figures, verdict))
    if leaves_out:
        stage = stage_of(plan.analyst, ~members, patients.now, patients.now.unseen)[[place] * 3]
        limits = limits_of(plan.analyst.family, stage[None], np.ones(1), _INTERVAL)
        verdict = CERTIFIED if len(twins) else UNCERTIFIED
        rows.append(_row(fit.data, OUTSIDE, outside, limits, verdict))
    return replace(claim, menu=rows, menu_size=len(test.names))


def _row(data: Data, name: str, members: Any, figures: Any, verdict: str) -> Row:
    arms = [members[: len(data.x)] & (data.arm == code) for code in (1, 0)]
    seen = [jax.tree.map(lambda y, own=own: y[own & ~data.missing], data.outcome) for own in arms]
    brief = [
        data.coding.wording.in_brief(outcome) if np.any(own & ~data.missing) else None
        for own, outcome in zip(arms, seen, strict=True)
    ]
    reach = data.coding.family.contrast.reach
    known = [float(np.clip(x, *reach)) if np.isfinite(x) else None for x in figures]
    return Row(name, *(int(own.sum()) for own in arms), *brief, *known, verdict)  # type: ignore[call-arg,arg-type]


@on_host
def _scores(stakes: Stakes, draws: Array) -> Array:
    """By which the posterior chose among the subgroups."""
    probability = benefit_probability(draws, stakes.rows, stakes.rules.margin)
    return stakes.offer.gains(probability, stakes.weights)[1]  # type: ignore[union-attr]
