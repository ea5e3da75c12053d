"""The effect in subgroups, plain and modelled."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.plots.style import BLUE, GREY, ORANGE, legend, literal, panels, ratio_axis
from fkjax.wording.estimates import MODELLED, PLAIN
from fkjax.wording.naming import capitalised

_SERIES = {"plain": (PLAIN, ORANGE, "s", -0.16), "model": (MODELLED, BLUE, "o", 0.16)}


def forest(posterior: Posterior, subgroups: Any = None) -> Figure:
    """The estimates and 95% intervals of `Posterior.forest`, with restricted means for times."""
    table, coding = posterior.forest(subgroups), fit_of(posterior).data.coding
    wording, places, timed = coding.wording, np.arange(len(table)), "rmst" in table
    figure, axes = panels(1 + timed, size=(4.4 if timed else 7, 1 + 0.36 * len(table)), sharey=True)
    scale: Any = np.exp if wording.ratio else np.asarray
    entries = {}
    for name, (label, colour, marker, shift) in _SERIES.items():
        figures = scale(table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T)
        axes[0].hlines(places + shift, *figures[1:], color=colour)
        (entries[label],) = axes[0].plot(figures[0], places + shift, marker, color=colour, ms=5)
    axes[0].axvline(scale(0), color="black", lw=0.7)
    entries["Everyone"] = axes[0].axvline(scale(table["model"].iloc[0]), color=GREY, ls=":", lw=1)
    axes[0].set_xlabel(literal(capitalised(wording.effect_title) + coding.direction.hint, 60))
    if wording.ratio:
        ratio_axis(axes[0], "x")
    counts = [f"{n:,}" for n in table["patients"]]
    if "events" in table:
        counts = [f"{events:,}/{n}" for events, n in zip(table["events"], counts, strict=True)]
    titles = zip(map(coding.naming.words, table.index), counts, strict=True)
    axes[0].set_yticks(places, [literal(f"{who} ({count})", 52) for who, count in titles])
    axes[0].set_ylim(len(table) - 0.4, -0.6)
    if timed:
        axes[1].hlines(places, table["rmst_lower"], table["rmst_upper"], color=ORANGE)
        axes[1].plot(table["rmst"], places, "s", color=ORANGE, ms=5)
        axes[1].axvline(0, color="black", lw=0.7)
        axes[1].set_xlabel(f"Difference in restricted mean, to {table['horizon'].iloc[0]:g}")
    counted = "events/patients" if "events" in table else "patients"
    figure.suptitle(f"The effect in subgroups ({counted})", fontsize=11)
    legend(figure, entries)
    return figure
