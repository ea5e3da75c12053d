"""What happened over time, with no model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.errors import InputError
from fkjax.model.patients import Times
from fkjax.plots.focus import focus_of
from fkjax.plots.style import BLUE, ORANGE, legend, literal, panels
from fkjax.wording.naming import titled

_ARMS = ORANGE, BLUE


def kaplan_meier(posterior: Posterior) -> Figure:
    """Each arm's curve inside and outside the subspace or the claim, with the numbers at risk."""
    data: Any = fit_of(posterior).data
    if not isinstance(data.outcome, Times):
        raise InputError("Kaplan-Meier curves need a time to event (family='survival').")
    noun, _, holds = focus_of(posterior)
    groups = {f"Inside the {noun}": (inside := holds(data.x)), f"Outside the {noun}": ~inside}
    groups = {title: rows for title, rows in groups.items() if rows.any()}
    figure, axes = panels(len(groups), size=(4.4, 3.8), sharex=True, sharey=True)
    longest, arms, entries = data.y.max(), data.coding.arms, {}
    naming = data.coding.naming
    unit = naming.unit or naming.time
    time = titled(naming.outcome or "Time", unit) if unit else naming.outcome or data.coding.outcome
    ticks = [tick for tick in MaxNLocator(6).tick_values(0, longest) if tick <= longest]
    for ax, (title, rows) in zip(axes, groups.items(), strict=True):
        ax.annotate(
            "Number at risk", (0, 0), (0, -44), "axes fraction", "offset points", fontsize=9
        )
        for code, label in enumerate([arms.zero, arms.one]):
            own = rows & (data.arm == code)
            if own.any():
                name = f"{data.coding.treatment} = {label} ({('control', 'treated')[code]})"
                entries[name] = _curve(ax, data.patients.take(own).outcome, _ARMS[code])
            for tick in ticks:
                place: Any = (
                    (tick, 0),
                    (0, -57 - 12 * code),
                    ax.get_xaxis_transform(),
                    "offset points",
                )
                at_risk = np.sum(data.y[own] >= tick)
                ax.annotate(f"{at_risk:,}", *place, color=_ARMS[code], ha="center", fontsize=9)
        ax.set(
            xlabel=literal(time, 50),
            xticks=ticks,
            xlim=(-0.04 * longest, 1.04 * longest),
            ylim=(0, 1.02),
        )
        ax.set_title(f"{title} ({rows.sum():,} patients)", fontsize=10)
    axes[0].set_ylabel("Share without the event")
    figure.suptitle(f"Kaplan-Meier curves. The same data chose the {noun}.", fontsize=11)
    legend(figure, entries)
    return figure


def _curve(ax: Axes, outcome: Times, colour: str) -> Any:
    curve = stats.ecdf(stats.CensoredData.right_censored(outcome.time, ~outcome.event)).sf
    return ax.step([0, *curve.quantiles], [1, *curve.probabilities], where="post", color=colour)[0]
