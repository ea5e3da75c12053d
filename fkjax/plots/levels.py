"""How each arm's patients are spread over ordered levels, with no model."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.errors import InputError
from fkjax.plots.focus import focus_of
from fkjax.plots.style import GREY, legend, literal, panels

_LEAST_LABELLED = 0.045  # share


def shift(posterior: Posterior) -> Figure:
    """Each arm's shares of the levels, inside and outside the subspace or the claim."""
    data: Any = fit_of(posterior).data
    if not (labels := data.coding.family.levels):
        raise InputError("a shift plot needs ordered levels (family='ordinal').")
    noun, meaning, holds = focus_of(posterior)
    inside, seen = holds(data.x), ~data.missing
    groups = {meaning: inside & seen, f"Outside the {noun}": ~inside & seen}
    groups = {title: rows for title, rows in groups.items() if rows.any()}
    figure, axes = panels(len(groups), columns=1, size=(7.2, 1.5))
    darkness = np.linspace(0.1, 0.95, len(labels))[:: int(-data.coding.sign)]
    for ax, (title, rows) in zip(axes, groups.items(), strict=True):
        arms = [data.outcome.level[rows & (data.arm == code)].astype(int) for code in (0, 1)]
        shares = np.array([np.bincount(x, minlength=len(labels)) / max(len(x), 1) for x in arms])
        ends, entries = np.cumsum(shares, axis=1), {}
        for label, own, end, dark in zip(labels, shares.T, ends.T, darkness, strict=True):
            bars = ax.barh([0, 1], own, 0.62, end - own, color=colormaps["Blues"](dark), ec="white")
            texts = [f"{x:.0%}" * int(x >= _LEAST_LABELLED) for x in own]
            ink = "white" if dark > 0.55 else "black"
            ax.bar_label(bars, texts, label_type="center", color=ink, fontsize=8)
            ax.plot(end, [0.31, 0.69], color=GREY, lw=0.6)
            entries[label] = bars
        sizes = [
            f"{name} ({len(x):,})" for name, x in zip(("Control", "Treated"), arms, strict=True)
        ]
        ax.set_yticks([0, 1], sizes)
        ax.set_xlim(0, 1)
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.set_title(literal(title, 80), fontsize=10)
    worse = ". Darker is worse" * data.coding.direction_stated
    title = f"The levels of {data.coding.measured}{worse}. The same data chose the {noun}."
    figure.suptitle(literal(title, 75), fontsize=11)
    legend(figure, entries)
    return figure
