"""How much worse than expected the missing treated patients must have done, to undo a claim."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fkjax.model.patients import Patients, padded
from fkjax.posterior.claim import Claim
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.efficacy.real_contrasts import limits_of, stage_of
from fkjax.trial.look import Plan

_SHOWN = np.linspace(0, 1.5, 13)  # the shifts whose bounds are kept, in tipping points
_DOUBLINGS = 40


class Seen(NamedTuple):
    """One stage's patients, whose outcomes have been completed."""

    look: int  # from 0
    before: Patients
    now: Patients


def with_tipping_point(claim: Claim, plan: Plan, tested: Tested, stages: Sequence[Seen]) -> Claim:
    """A claim with no missing treated patient has none."""
    from scipy.optimize import brentq

    analyst, place = plan.analyst, plan.test.place_of(claim.subgroup)
    latest = stages[-1].now
    members = plan.test.members(latest.x)[place]
    treated = members & (latest.arm == 1) & latest.used
    shifted, contrast = treated & ~latest.observed.used, analyst.family.contrast
    if not (claim.certified and shifted.any()):
        return claim

    def bound(shift: float) -> float:
        figures = np.array(tested.carried["stages"][:, [place]])
        for look, before, now in stages:
            now = padded(contrast.shifted(now, shifted, treated, -analyst.sign * shift))
            own: Any = np.pad(members, (0, len(now.x) - len(members)))[None]
            figures[look] = stage_of(analyst, own, now, padded(before))
        weights, boundary = plan.menu.stage_weights, plan.menu.boundaries[[place]]
        return float(limits_of(analyst.family, figures, weights, boundary)[0])

    # The shift that would use up the bound's lead, were the standard error to stay as it is.
    far = (claim.bound - claim.margin) * treated.sum() / shifted.sum()
    for _ in range(_DOUBLINGS):
        if bound(far := 2 * far) < claim.margin:
            lead = bound(0.0) > claim.margin  # which rounding can undo in a claim that just holds
            point = lead and brentq(lambda x: bound(x) - claim.margin, 0, far, xtol=1e-6 * far)
            curve = [[shift, bound(shift)] for shift in (point * _SHOWN).tolist()]
            return replace(claim, tipping_point=float(point), tipping=curve)
    return claim
