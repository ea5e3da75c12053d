"""A look's chances of success, for people to read."""

from typing import Any

import pandas as pd

from fkjax.monitoring.look import STOPS, Look
from fkjax.posterior.review import Part
from fkjax.wording.naming import titled


def next_look(look: Look) -> str:
    """Where the design has chosen its size, or a cap has."""
    decision, design, sized = look.decision, look.design, look.fit.data.coding.wording.sized
    if not decision.alternatives or decision.action in STOPS:
        return ""
    if decision.next_is_capped and not decision.alternatives[0]["next_stage"]:
        return (
            "The caps leave room for no more, so this look is the last. To end the trial, give "
            "these data again with --final, and this look as --previous."
        )
    if decision.next_is_capped:
        size = f"about {decision.next_size:,} {sized} in all"
        return f"The caps allow {size}, so the next look is the last. Give it --final."
    if not design.reestimation:
        return ""
    if design.events_in_subgroup:
        stage = decision.alternatives[0]["next_stage"]
        return f"The next look is after {stage:,} more events in patients who are eligible."
    return f"The next look is at {decision.next_size:,} {sized} in all."


def prospects(look: Look) -> list[Part]:
    decision, design, coding = look.decision, look.design, look.fit.data.coding
    if not decision.alternatives:
        return []
    wording, advised, powers = coding.wording, decision.alternatives[0], []
    if decision.conditional_power is not None:
        estimate = wording.shown(advised["estimate"], coding.sign)
        powers.append(
            f"{decision.conditional_power:.2f} at the estimated {wording.claim_scale} of {estimate}"
        )
    if design.assumed_benefit is not None:
        assumed = wording.effect_words(design.assumed_benefit, coding.sign)
        powers.append(f"{decision.conditional_power_assumed:.2f} at {assumed}, as the plan assumed")
    null = f"with no {coding.direction.gain}"
    null = f"at the margin, {look.words.margin()}" if design.efficacy_margin else null
    powers.append(f"{decision.conditional_error:.3f} {null}")
    limit = f" (futility if below {design.futility_power:g})" if design.futility_power else ""
    going = "Were the trial to go on, its" if decision.action in STOPS else "The"
    caveat = f"{look.words.forecast}. They assume no later futility stop or adaptation."
    if design.accrual_rate:
        caveat += " Times are from now to the last look, at the plan's accrual."
    if (design.max_duration or design.accrual_ramp) and "elapsed" not in look.entry.settings:
        caveat += " So is the time that the trial has run, unless it is given (--elapsed)."
    return [
        f"{going} predictive power is {decision.predictive_power:.2f}{limit}. The conditional "
        f"power is {'; '.join(powers)}.",
        _alternatives(look, decision.alternatives),
        caveat,
    ]


def _alternatives(look: Look, rows: list[dict[str, Any]]) -> pd.DataFrame:
    coding = look.fit.data.coding
    wording, advised = coding.wording, " (advised)" * (look.decision.action not in STOPS)
    columns: dict[str, tuple[str, Any]] = {
        "share": ("prevalence", "{:.2f}".format),
        wording.claim_scale: ("estimate", lambda x: wording.shown(x, coding.sign)),
        f"{wording.sized} in the next stage": ("next_stage", "{:,}".format),
        "predictive power": ("predictive_power", "{:.2f}".format),
        "conditional power": ("conditional_power", "{:.2f}".format),
        "to screen": ("screened", "{:,.0f}".format),
        titled("time", coding.naming.time): ("time", "{:.3g}".format),
    }
    table = {
        "enrolling": [
            coding.who(row["enrolment"], bare=True) + advised * (row is rows[0]) for row in rows
        ]
    }
    for title, (name, shown) in columns.items():
        if any(row[name] is not None for row in rows):
            table[title] = ["" if row[name] is None else shown(row[name]) for row in rows]
    return pd.DataFrame(table)
