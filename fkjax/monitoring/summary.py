"""A look's decision and its reasons, for people to read."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from fkjax.data.missing import missing_text
from fkjax.model.words import EVERYONE
from fkjax.monitoring.chronicle import hindsight, history_table
from fkjax.monitoring.decision import WITHHELD
from fkjax.monitoring.enrichment import formula_text
from fkjax.monitoring.history import EXTRA, OVERRUN, PLANNED, held, underlying
from fkjax.monitoring.look import ACTIONS, Look
from fkjax.monitoring.prospects import next_look, prospects
from fkjax.notes import is_grave
from fkjax.posterior import summary
from fkjax.posterior.claim import Claim
from fkjax.posterior.menu import menu_parts
from fkjax.posterior.review import Part
from fkjax.posterior.subspace import ADJUSTED, Subspace, definition_of
from fkjax.settings import require_share
from fkjax.study.calibrated import UNCONTROLLED
from fkjax.trial.design import rules_at, untesting

_UNTESTED = "An extra look does not test efficacy, and leaves the enrolment as it was."


def subspace_at(look: Look, alpha: float | None = None, margin: float | None = None) -> Subspace:
    alpha = look.design.alpha if alpha is None else require_share("alpha", alpha)
    own = float(look.state.criteria[-1].margin)  # the design's, on the model's scale
    return Subspace(look.fit, alpha, own if margin is None else margin, look.weights)


def parts(look: Look) -> list[Part]:
    others = [note.text for note in look.fit.data.notes if not is_grave(note)]
    return [
        *(f"Warning: {text}" for text in grave_notes(look)),
        "\n".join([*lead(look), headline(look), *hindsight(look), *estimate(look)]),
        *findings(look),
        *summary.estimates_in_brief(look.fit),
        *reasons(look),
        summary.heading(look.fit),
        *prospects(look),
        *[history_table(look)] * (len(look.history) > 1),
        *summary.details(look.fit, subspace_at(look), others),
    ]


def headline(look: Look) -> str:
    """It says nothing of the effect, so the open report has it too."""
    entry, action, looks = look.entry, ACTIONS[look.decision.action], len(look.design.looks)
    if look.decision.action == "enrich":
        if formula := formula_text(look.onward.criteria[-1], look.test):
            action = f"Continue, enrolling only {look.fit.data.coding.who(formula)}"
        elif entry.kind == EXTRA:
            action += f" of look {entry.look}"
    overrun = ", with its overrun" * (entry.kind == OVERRUN)
    return (
        f"{underlying(look.history).name} of {looks}{overrun}. {action}. {next_look(look)}".rstrip()
    )


def lead(look: Look) -> list[str]:
    """Who benefits, by how much, and by at least how much."""
    return summary.claim_parts(look.fit)[:1] * bool(look.decision.claim)


def grave_notes(look: Look) -> list[str]:
    """The notes that could change the decision, and so stand above it."""
    notes = [note.text for note in look.fit.data.notes if is_grave(note)]
    return [UNCONTROLLED] * (not look.error_controlled) + notes


def estimate(look: Look) -> list[str]:
    """The sentence that a committee reads after the decision."""
    decision, contrast = look.decision, look.fit.data.coding.wording.effect_scale
    if look.fit.claim and look.extra:
        return []
    if look.fit.claim:
        return summary.claim_parts(look.fit)[bool(decision.claim) :]
    missing = [*filter(None, [missing_text(look.fit.data)])]
    if decision.delta_adjusted is None:
        return missing
    figures = summary.effect_text(look.fit, *(getattr(decision, name) for name in ADJUSTED))
    who = "all patients" if decision.widened else "the subspace, adjusted for its selection"
    return [f"Mean effect ({contrast}) in {who}: {figures}.", *missing]


def narrowing(look: Look) -> list[str]:
    """To whom enrolment has been narrowed so far."""
    coding, texts = look.fit.data.coding, dict[str, str]()
    for entry, criterion in zip(held(look.history), look.state.criteria[1:-1], strict=False):
        formula = formula_text(criterion, look.test)
        who = coding.who(formula) if formula else "those whom it found likely to gain"
        texts.setdefault(who, f"After look {entry.look}, enrolment was open only to {who}.")
    return [text for who, text in texts.items() if who != coding.who(EVERYONE)]


def findings(look: Look) -> list[Part]:
    """The table of the menu."""
    parts = menu_parts(look.fit)
    if parts and look.entry.kind == OVERRUN:
        parts.append("These figures are with the overrun. The verdicts are as decided at the stop.")
    return parts


def reasons(look: Look) -> list[Part]:
    decision, design, subspace = look.decision, look.design, subspace_at(look)
    words = look.fit.data.coding.naming.words
    if look.fit.claim:
        return [*_certificate(look, look.fit.claim), _evidence(look)]
    lines = [f"Effective subspace ({definition_of(subspace)}): {words(str(subspace))}."]
    if decision.widened:
        lines.append("Its prevalence is outside the design's limits, so everyone is tested.")
    if np.isnan(decision.delta):
        lines.append("It is too small to be tested.")
    else:
        effect = summary.effect_text(
            look.fit, decision.delta, decision.delta_lower, decision.delta_upper
        )
        lines.append(f"Posterior mean effect in those tested, with no adjustment: {effect}.")
        if not decision.widened:
            lines.append("The same data chose the subspace, so that figure is optimistic.")
    if decision.action == "efficacy" and design.recommendation_alpha:
        recommended = subspace_at(look, design.recommendation_alpha)
        lines.append(f"Recommended for ({definition_of(recommended)}): {words(str(recommended))}.")
    return [*_stage(look), _evidence(look), "\n".join(lines)]


def _account(look: Look) -> str:
    coding, seed = look.fit.data.coding, held(look.history)[-1].settings["seed"]
    text = look.words.account(look.state.tested[-1], coding.strata, seed)
    return f"{text} The error spent so far is {look.decision.error_spent:.3g}."


def _statistic(look: Look, title: str = "combined z") -> dict[str, str]:
    z, boundary = look.decision.z, look.decision.boundary
    return {title: f"{z:.3f}", "boundary": f"{boundary:.3f}".replace("inf", "none")}


def _certificate(look: Look, claim: Claim) -> list[Part]:
    if look.extra:
        who = claim.who(look.fit.data.coding)
        return [f"{_UNTESTED} Futility is judged in the most promising subgroup: {who}."]
    who = look.fit.data.coding.who(claim.subgroup, bare=True)
    title = "z now" if look.entry.kind == OVERRUN else "combined z"
    row = {"subgroup": who, "role": claim.role.lower()} | _statistic(look, title)
    rule = "A subgroup is certified when its z, over all the stages so far, reaches its boundary."
    return [f"{_account(look)} {rule}", pd.DataFrame([row])]


def _stage(look: Look) -> list[Part]:
    decision, design = look.decision, look.design
    if look.extra:
        return [_UNTESTED]
    if decision.p_value is None:
        return []
    text, held_back = _account(look), decision.action not in ("efficacy", WITHHELD)
    if held_back and look.entry.kind == PLANNED and decision.z >= decision.boundary:  # type: ignore[operator]
        gain = look.fit.data.coding.direction.gain
        lacking = f"the mean {gain} of those tested is not above {design.efficacy_margin:g}"
        lacking = "the subspace is too small" if np.isnan(decision.delta) else lacking
        text += f" z passes the boundary, but {lacking}."
    row = {"stage p-value": summary.p_text(decision.p_value, 3)} | _statistic(look)
    return [text, pd.DataFrame([row])]


def _evidence(look: Look) -> pd.DataFrame:
    design, figures, rows = look.design, asdict(look.decision), []
    gain = look.fit.data.coding.direction.gain
    rules = rules_at(design, look.decision.look - 1 + look.extra)
    rules = untesting(rules, design, look.decision.look) if look.extra else rules

    def add(title: str, name: str, rule: str) -> None:
        if not np.isnan(figures[name]):
            rows.append((title, f"{figures[name]:.4f}", f"{figures[name + '_se']:.4f}", rule))

    for reason, sign in (("efficacy", "above"), ("futility", "below")):
        margin, level = getattr(rules, f"{reason}_margin"), getattr(rules, reason)
        rule = (
            f"{reason} if above {level:g}"
            if level < 1 and look.entry.kind != OVERRUN
            else "not used at this look"
        )
        if f"prob_{reason}" in ("prob_futility", look.test.statistic):
            add(f"Probability that the mean {gain} is {sign} {margin:g}", f"prob_{reason}", rule)
    enriched = not all(each.everyone for each in look.state.previous.criteria)
    weighted = design.weights == "population" and enriched
    limits = f"tested if above {rules.min_prevalence:g}"
    limits += f" and below {rules.max_prevalence:g}" * bool(rules.widens)
    limits = "" if look.fit.claim else limits
    add(f"Share of patients in it{' (weighted for enrichment)' * weighted}", "prevalence", limits)
    return pd.DataFrame(rows, columns=["quantity", "value", "Monte Carlo error", "rule"])
