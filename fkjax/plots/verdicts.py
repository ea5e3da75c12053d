"""What the test found in a menu's subgroups, and in the patients outside the claim."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.plots.style import BLUE, GREEN, GREY, ORANGE, legend, literal, panels, ratio_axis
from fkjax.posterior.claim import CERTIFIED, DROPPED, OUTSIDE
from fkjax.posterior.menu import tabled_claim, title_of, verdict_of
from fkjax.wording.naming import capitalised


def menu(posterior: Posterior) -> Figure:
    """The rows of `Posterior.menu`: each direct estimate, with its bound and its verdict."""
    claim, coding = tabled_claim(fit_of(posterior)), fit_of(posterior).data.coding
    wording, rows, entries = coding.wording, claim.menu, {}
    figure, (ax,) = panels(1, size=(7.6, 0.9 + 0.42 * len(rows)))

    def scaled(*benefits: float | None) -> Any:
        figures = wording.turned(coding.sign) * wording.points * np.array(benefits, float)
        return np.exp(figures) if wording.claim_ratio else figures

    for place, row in enumerate(rows):
        estimate, *limits = scaled(row.estimate, row.bound, row.upper)
        colour = GREEN if row.verdict == CERTIFIED else GREY
        if row.subgroup == OUTSIDE:
            colour = ORANGE
            (entries["A plain 95% interval"],) = ax.plot(limits, [place] * 2, "--", color=colour)
        elif row.bound is not None:
            ax.plot([estimate, limits[0]], [place] * 2, color=colour, lw=2)
            ax.plot(limits[0], place, "|", color=colour, ms=13, mew=2.5)
        ax.plot(estimate, place, "s", color=colour, ms=7)
        weight = "bold" if row.subgroup == claim.subgroup and claim.certified else "normal"
        beside: Any = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 9}
        ax.text(1.02, place, verdict_of(row, claim), color=colour, weight=weight, **beside)
    marks = {
        "Direct estimate": ax.plot([], [], "s", color="black")[0],
        "Bound": ax.plot([], [], "|", color="black", ms=13, mew=2.5)[0],
        "What a bound must pass": ax.axvline(scaled(claim.margin)[0], color=BLUE, lw=1, zorder=0),
    }
    sizes = (f" (n = {x.treated + x.control:,})" * (DROPPED not in x.verdict) for x in rows)
    titles = (title_of(row, claim, coding) + size for row, size in zip(rows, sizes, strict=True))
    ax.set_yticks(range(len(rows)), [literal(title, 42) for title in titles])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    better = "lower" if wording.turned(coding.sign) < 0 else "higher"
    hint = f"\n{better} is better" * coding.direction.stated
    ax.set_xlabel(literal(capitalised(wording.claim_title), 60) + hint)
    if wording.claim_ratio:
        ratio_axis(ax, "x")
    figure.suptitle(literal(f"The treatment's effect on {coding.measured}", 75), fontsize=11)
    legend(figure, marks | entries)
    return figure
