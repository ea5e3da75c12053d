"""The findings in a menu's subgroups, and a claim's several estimates, for people to read."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fkjax.data.record import Coding
from fkjax.errors import InputError, counted
from fkjax.model.words import EVERYONE
from fkjax.posterior.claim import CERTIFIED, DROPPED, OUTSIDE, Claim, Row
from fkjax.posterior.forest import mean_effects
from fkjax.posterior.record import Fit
from fkjax.posterior.review import Part
from fkjax.wording.estimates import ADJUSTED, DIRECT, MEANINGS, MODELLED, PLAIN, WHY_THEY_DIFFER
from fkjax.wording.naming import with_unit


def tabled_claim(fit: Fit) -> Claim:
    if not (fit.claim and fit.claim.menu):
        raise InputError(
            "this analysis has no findings on a menu. Those come from a fit with certify=True, or "
            "a planned look of the subgroups test, that has converged and was run by this fkjax."
        )
    return fit.claim


def menu_frame(fit: Fit) -> pd.DataFrame:
    claim = tabled_claim(fit)
    table = pd.DataFrame(claim.menu, columns=Row._fields).set_index("subgroup")
    table = table.astype(dict.fromkeys(Row._fields[3:8], float))
    table.insert(0, "description", [title_of(row, claim, fit.data.coding) for row in claim.menu])
    return table


def title_of(row: Row, claim: Claim, coding: Coding) -> str:
    if row.subgroup == OUTSIDE:
        return f"Outside the {'claim' if claim.certified else 'subgroup to enrol'}"
    return "Everyone" if row.subgroup == EVERYONE else coding.who(row.subgroup, bare=True)


def verdict_of(row: Row, claim: Claim) -> str:
    if row.subgroup != claim.subgroup:
        return row.verdict
    return row.verdict + (": the claim" if claim.certified else ": to enrol" * claim.enrols)


def menu_parts(fit: Fit) -> list[Part]:
    """The table, with the words that it needs before and after it."""
    if not (fit.claim and fit.claim.menu):
        return []
    claim, coding = fit.claim, fit.data.coding
    wording = coding.wording

    def arm(patients: int, outcome: float | None) -> str:
        return f"{patients:,}" + ("" if outcome is None else f" ({wording.brief_text(outcome)})")

    def limit(row: Row) -> str:
        if row.subgroup == OUTSIDE:
            return f"(95%: {_interval(row, claim, coding)})" if _has_limits(row) else "none"
        return _figure(row.bound, claim, coding, bound=True) or "none"

    table = pd.DataFrame(
        {
            "subgroup": title_of(row, claim, coding),
            f"treated ({wording.brief})": arm(row.treated, row.treated_outcome),
            f"control ({wording.brief})": arm(row.control, row.control_outcome),
            "direct estimate": _figure(row.estimate, claim, coding) or "too few",
            "bound": limit(row),
            "verdict": verdict_of(row, claim),
        }
        for row in claim.menu
    )
    return [_count_text(claim), table, _legend(claim, coding)]


def outside_text(claim: Claim, coding: Coding) -> str:
    """What is known of the patients whom a claim leaves out."""
    if not (claim.certified and (row := claim.row(OUTSIDE))):
        return ""
    others = f"the other {counted(row.treated + row.control, 'patient')}"
    if row.verdict == CERTIFIED:
        return f"The result is certified for {others} too, as a subgroup of their own."
    text = f"Nothing is certified for {others}."
    if not _has_limits(row):
        return f"{text} They are too few for an estimate."
    wording, (estimate, lower, upper) = coding.wording, np.array(row[5:8], float)
    article = "a " * (not coding.direction.stated)
    gain, loss = article + coding.direction.gain, article + coding.direction.loss
    if lower > 0 or upper < 0:
        reading = f"That suggests {gain if lower > 0 else loss}"
    elif abs(estimate) < (upper - lower) / 4:  # which is about one standard error
        reading = f"That allows {gain} or {loss}"
    else:
        reading = f"That leans toward {gain if estimate > 0 else loss}, but allows either"
    amount = with_unit(_figure(estimate, claim, coding), wording.measure)
    amount = "+" * (not wording.claim_ratio and amount[0] != "-") + amount
    return (
        f"{text} In them the {wording.claim_scale}, treated against control, is {amount} (95% "
        f"interval {_interval(row, claim, coding)}). {reading}. It is a description and not a "
        "test, since the same data put them outside."
    )


def estimate_parts(fit: Fit) -> list[Part]:
    """Each estimate for the claim's patients, with what it is."""
    claim, coding = fit.claim, fit.data.coding
    if not (claim and claim.certified and (row := claim.row(claim.subgroup))):
        return []
    wording, contrast = coding.wording, coding.family.contrast
    members = claim.holds(fit.model, coding, fit.data.x) == 1
    found = {
        name: (_figure(x, claim, coding), wording.claim_title)
        for name, x in ((ADJUSTED, claim.estimate), (DIRECT, row.estimate))
    }
    patients = fit.data.patients
    textbook = contrast.textbook(patients.take(members), 0.95, contrast.horizon(patients, None))
    effects = {PLAIN: textbook["plain"], MODELLED: mean_effects(fit, members[None]).mean()}
    for name, effect in effects.items():
        text = _figure(coding.sign * effect, claim, coding)
        text = text if contrast.is_effect else f"{np.exp(effect):.2f}"
        found[name] = text * bool(np.isfinite(effect)), wording.effect_title
    rows = [(name, *each, MEANINGS[name]) for name, each in found.items() if each[0]]
    return [
        f"There are several estimates for {claim.who(coding)}. {WHY_THEY_DIFFER}",
        pd.DataFrame(rows, columns=["estimate", "value", "of the", "what it is"]),
    ]


def _count_text(claim: Claim) -> str:
    count, tested = len(claim.certified), sum(row.subgroup != OUTSIDE for row in claim.menu)
    text = (
        f"{count or 'None':} of the {counted(claim.menu_size, 'subgroup')} that could be claimed "
        f"{'are' if count > 1 else 'is'} certified."
    )
    if count > 1:
        text += (
            " The claim is the one that, by the model, best takes in the patients who are likely "
            "to gain and leaves out the rest. Any other that is certified is so just as surely, "
            "but only on average over its members."
        )
    if tested < claim.menu_size:
        own = "the claim" if count else "the most promising"
        text += f" The table has everyone, and {own} with its nearest rivals."
    return text


def _legend(claim: Claim, coding: Coding) -> str:
    wording, direction = coding.wording, coding.direction
    lower = wording.turned(coding.sign) < 0
    text = (
        "Each arm has its number of patients, with their unadjusted outcome in brackets. Estimates "
        f"and bounds are the {wording.claim_title}, treated against control, and "
        f"{'lower' if lower else 'higher'} {'is better' if direction.stated else 'was sought'}. "
        "They allow for the baseline variables and any missing outcomes, so they do not follow "
        f"from the brackets alone. With {100 * (1 - claim.level):g}% confidence, every subgroup's "
        f"true figure is {'at most' if lower else 'at least'} its bound. A subgroup is certified "
        f"if its bound is {'below' if lower else 'above'} {_figure(claim.margin, claim, coding)}."
    )
    if any(row.verdict.startswith(DROPPED) for row in claim.menu):
        text += (
            " A subgroup is dropped from the test once enrolment is closed to some of its members. "
            "Its estimate is then from the earlier patients alone, though all of them are counted."
        )
    return text


def _has_limits(row: Row) -> bool:
    return None not in (row.estimate, row.bound, row.upper)


def _interval(row: Row, claim: Claim, coding: Coding) -> str:
    ends = [_figure(x, claim, coding) for x in (row.bound, row.upper)]
    return " to ".join(ends[:: int(coding.wording.turned(coding.sign))])


def _figure(benefit: Any, claim: Claim, coding: Coding, bound: bool = False) -> str:
    """To the digits of the claim's sentence or, without one, of the menu's widest interval."""
    if benefit is None or not np.isfinite(benefit):
        return ""
    like = claim.estimate, claim.bound
    if not claim.certified:
        limits = [abs(x) for row in claim.menu for x in (row.estimate, row.bound) if x]
        like = (max(limits, default=1.0),) * 2
    tabulated = partial(coding.wording.tabulated, sign=coding.sign, like=like)
    # A bound that just passes gets the digits that show it.
    if (
        bound
        and tabulated(benefit, bound=True) == tabulated(claim.margin)
        and benefit > claim.margin
    ):
        return tabulated(benefit, like=(benefit - claim.margin,) * 2, bound=True)
    return tabulated(benefit, bound=bound)
