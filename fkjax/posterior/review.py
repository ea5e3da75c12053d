"""What a reviewer asks of a finished trial, for people to read."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from fkjax.posterior.record import Fit
from fkjax.posterior.subspace import rounded
from fkjax.wording.naming import with_unit

Part: TypeAlias = str | pd.DataFrame  # a paragraph or a table
_LEVEL = 0.05
_MOVES = 0.2  # of the patients, between two priors, for the subspace to be said to rest on them


def heterogeneity_text(fit: Fit) -> str:
    if (found := fit.heterogeneity) is None:
        untested = "Whether the effect varies at all is not tested for a pruned or composed model."
        return untested * bool(fit.model.predictive_biomarkers and fit.data.testable)
    scale, naming = fit.data.coding.wording.ratio or "effect", fit.data.coding.naming
    each = ", ".join(f"{naming.label(name)} {_p(p)}" for name, p in found.by_variable.items())
    each += f", pairs of them {_p(found.pairs)}" * (found.pairs < min(found.by_variable.values()))
    each = f"; allowing for the baseline and for their number, {each}" * (
        len(found.by_variable) > 1
    )
    figures = f"(heterogeneity p {'= ' * (found.overall > 0.001)}{_p(found.overall)}{each})"
    if found.overall <= _LEVEL:
        return f"The {scale} varies between patients {figures}."
    return (
        f"There is no clear evidence that the {scale} varies between patients {figures}. Any "
        "subgroup below may only be where the data are most precise."
    )


def forest_parts(fit: Fit, table: pd.DataFrame) -> list[Part]:
    """Effects are shown as ratios, if the family has them."""
    wording, shown = fit.data.coding.wording, table.filter(["patients", "events"])
    shown, naming = shown.map("{:,}".format), fit.data.coding.naming
    shown["plain estimate"], shown["model's estimate"] = (
        _intervals(table, n, bool(wording.ratio)) for n in ("plain", "model")
    )
    within = " and within strata" * bool(fit.data.coding.strata)
    notes = [
        f"Each figure is the {wording.effect_title}, with its 95% interval. The plain "
        f"one compares the arms in that subgroup alone{within}, with no use of the baseline "
        "variables, and no allowance for the number of subgroups. The model draws subgroups toward "
        "each other, as far as noise could explain their differences"
        + ", and adjusts for its variables" * bool(fit.model.biomarkers)
        + "."
    ]
    if fit.model.method == "fk-bma":
        notes.append("For a variable that it finds no use for, it leaves next to no difference.")
    if fixed := [
        name
        for name in fit.model.prognostic_only
        if table.index.str.contains(name, regex=False).any()
    ]:
        notes.append(f"It does not let the effect depend on {', '.join(map(naming.label, fixed))}.")
    if "rmst" in table:
        shown["restricted mean"] = _intervals(table, "rmst", False)
        horizon = with_unit(f"{table['horizon'].iloc[0]:g}", naming.unit or naming.time)
        notes.append(
            "The restricted mean is the difference in time without the event, up to "
            f"{horizon}. It needs no proportional hazards."
        )
    return [shown.rename(index=naming.words).reset_index(), " ".join(notes)]


def sensitivity_parts(fit: Fit, table: pd.DataFrame) -> list[Part]:
    ratio, shares = fit.data.coding.wording.ratio, table["prevalence"]
    figures = table.rename(columns={"average_effect": "x", "lower": "x_lower", "upper": "x_upper"})
    shown = pd.DataFrame(
        {f"average {ratio or 'effect'}": _intervals(figures, "x", bool(ratio))}, table.index
    )
    shown["in the subspace"] = shares.map("{:.0%}".format)
    shown["change sides"] = table["moved"].map("{:.0%}".format)
    if "claim" in table:
        shown["claim"] = table["claim"].fillna("none").map(fit.data.coding.naming.words)
    least, most = (f"{share:.0%}" for share in (shares.min(), shares.max()))
    held = least if least == most else f"from {least} to {most}"
    text = f"Under these priors, the subspace holds {held} of the patients"
    text += ", so who is in it rests on the prior." if table["moved"].max() > _MOVES else "."
    text += " The p-values, and which subgroups are certified, do not depend on them."
    if not table["converged"].all():
        text += f" These have not converged: {'; '.join(table.index[~table['converged']])}."
    return [text, shown.reset_index()]


def _p(p: float) -> str:
    return f"{p:.2g}" if p > 0.001 else "< 0.001"


def _intervals(table: pd.DataFrame, name: str, ratio: bool) -> list[str]:
    figures = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
    step = np.nanmin(figures[:, 2] - figures[:, 1], initial=1e300) / 20

    def text(row: np.ndarray) -> str:
        words = (
            [f"{x:.2f}" if x < 100 else f"{x:.0f}" for x in np.exp(row)]
            if ratio
            else [rounded(x, step) for x in row]
        )
        return "{} ({} to {})".format(*words)

    return [text(row) if np.isfinite(row).all() else "" for row in figures]
