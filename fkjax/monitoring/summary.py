"""A look's decision and its reasons, for people to read."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from fkjax.monitoring.look import ACTIONS, Look
from fkjax.notes import is_grave
from fkjax.posterior import adjusting, summary
from fkjax.posterior.deciding import WITHHELD, combined_z
from fkjax.posterior.subspace import criterion_of
from fkjax.posterior.summary import Part
from fkjax.trial.design import boundaries, errors_spent, rules_at


def headline(look: Look) -> str:
    decision = look.decision
    return f"Look {decision.look} of {len(look.plan.design.looks)}. {ACTIONS[decision.action]}."


def grave_notes(look: Look) -> list[str]:
    """Those that could change the decision, and so stand above it."""
    return [note.text for note in look.fit.data.notes if is_grave(note)]


def estimate(look: Look) -> list[str]:
    """The sentence that a committee reads after the decision."""
    decision, contrast = look.decision, look.fit.data.coding.family.wording.shown
    if decision.delta_adjusted is None:
        return []
    figures = summary.effect_text(look.fit, *(getattr(decision, name) for name in adjusting.NAMES))
    who = "all patients" if decision.widened else "the subspace, adjusted for its selection"
    return [f"Mean effect ({contrast}) in {who}: {figures}."]


def reasons(look: Look) -> list[Part]:
    decision, design, subspace = look.decision, look.plan.design, look.subspace()
    lines = [f"Effective subspace ({criterion_of(subspace)}): {subspace}."]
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
        recommended = look.subspace(design.recommendation_alpha)
        lines.append(f"Recommended for ({criterion_of(recommended)}): {recommended}.")
    details = summary.heading(look.fit), *summary.details(look.fit, subspace)
    return [*_stages(look), _evidence(look), "\n".join(lines), *details]


def _stages(look: Look) -> list[Part]:
    decision, design, strata = look.decision, look.plan.design, look.fit.data.coding.strata
    if decision.p_value is None:
        return []
    p_values, limits = (*look.plan.history.p_values, decision.p_value), boundaries(design)
    table = pd.DataFrame(
        {
            "look": k + 1,
            "stage p-value": f"{p:.3g}",
            "combined z": f"{combined_z(design, p_values[: k + 1]):.3f}",
            "boundary": f"{limits[k]:.3f}".replace("inf", "none"),
            "error spent": f"{errors_spent(design)[k]:.3g}",
        }
        for k, p in enumerate(p_values)
    )
    within = f" within {', '.join(strata)}" * bool(strata)
    text = (
        f"Randomisation test at one-sided {design.type1:g}, from {decision.arrangements:,} "
        f"arrangements of the new patients' arms{within} (seed {look.fit.seed})."
    )
    if decision.action not in ("efficacy", WITHHELD) and decision.z >= decision.boundary:  # type: ignore[operator]
        lacking = f"the mean benefit of those tested is not above {design.efficacy_margin:g}"
        lacking = "the subspace is too small" if np.isnan(decision.delta) else lacking
        text += f" z passes the boundary, but {lacking}."
    return [text, table]


def _evidence(look: Look) -> pd.DataFrame:
    design, figures, rows = look.plan.design, asdict(look.decision), []
    rules = rules_at(design, look.decision.look - 1)

    def add(title: str, name: str, rule: str) -> None:
        if not np.isnan(figures[name]):
            rows.append((title, f"{figures[name]:.4f}", f"{figures[name + '_se']:.4f}", rule))

    for reason, sign in (("efficacy", ">"), ("futility", "<")):
        margin, level = getattr(rules, f"{reason}_margin"), getattr(rules, reason)
        rule = f"{reason} if above {level:g}" if level < 1 else "not used at this look"
        if reason == "futility" or design.test == "posterior":
            add(f"P(mean benefit {sign} {margin:g})", f"prob_{reason}", rule)
    weighted = design.weights == "population" and any(c.curves for c in look.plan.earlier)
    limits = f"tested if above {rules.min_prevalence:g}"
    limits += f" and below {rules.max_prevalence:g}" * bool(rules.widens)
    add(f"Prevalence{' (weighted for enrichment)' * weighted}", "prevalence", limits)
    return pd.DataFrame(rows, columns=["quantity", "value", "Monte Carlo error", "rule"])
