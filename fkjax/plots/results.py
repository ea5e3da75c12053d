"""The pictures of a simulation's report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fkjax.engine.accuracy import SHOWN_PATIENTS
from fkjax.engine.batch import Cell, Record
from fkjax.plots import style
from fkjax.plots.populations import driving_columns, label_axes, spread
from fkjax.plots.style import BLUE, GREEN, GREY, ORANGE, RED, legend, literal, panels
from fkjax.runs.calibration import Calibration, Threshold
from fkjax.runs.simulation import Simulation
from fkjax.study.world import World

_MOST_CELLS, _MOST_CLAIMS = 24, 6
_MEASURES = {
    "power": "Power, or type I error",
    "accuracy": "Accuracy",
    "expected_n": "Expected size",
}
_ADVICE = {
    "Rightly recommended": GREEN,
    "Wrongly recommended": RED,
    "Wrongly left out": BLUE,
    "Rightly left out": "#cccccc",
}


def comparison(simulation: Simulation) -> Figure:
    summary = simulation.summary
    scenarios, methods = (list(summary[name].unique()) for name in ("scenario", "method"))
    height = 0.8 + len(scenarios) * (0.2 + 0.09 * len(methods))
    figure, axes = panels(3, size=(3.3, height), sharey=True)
    entries = {}
    for ax, (measure, title) in zip(axes, _MEASURES.items(), strict=True):
        for number, method in enumerate(methods):
            rows = summary[summary["method"] == method]
            shift = 0.7 * ((number + 0.5) / len(methods) - 0.5)
            place, error = rows["scenario"].map(scenarios.index) + shift, rows[f"{measure}_se"]
            marks: Any = {"color": style.SERIES[number % 8], "fmt": style.MARKERS[number % 8]}
            entries[method] = ax.errorbar(
                rows[measure], place, None, 1.96 * error, ms=4.5, lw=1, **marks
            )
        for stripe in range(0, len(scenarios), 2):
            ax.axhspan(stripe - 0.5, stripe + 0.5, color="#f1f1f1", zorder=0)
        ax.set_title(title, fontsize=10)
        ax.grid(axis="x", color="#dddddd")
    axes[0].set_yticks(range(len(scenarios)), [literal(name, 20) for name in scenarios])
    axes[0].set(ylabel="Scenario", ylim=(len(scenarios) - 0.5, -0.5), xlim=(-0.03, 1.03))
    legend(figure, entries)
    return figure


def endings(simulation: Simulation) -> Figure:
    stopping = simulation.stopping
    scenarios, methods = (list(stopping[name].unique()) for name in ("scenario", "method"))
    figure, axes = panels(len(methods), 4, (2.5, 0.9 + 0.3 * len(scenarios)), sharey=True)
    colours, entries = {"efficacy": GREEN, "futility": ORANGE, "no-efficacy": GREY}, {}
    for ax, method in zip(axes, methods, strict=True):
        rows, left = stopping[stopping["method"] == method], np.zeros(len(scenarios))
        groups: Any = rows.groupby(["reason", "look"])
        for (reason, look), part in groups:
            shares = part.set_index("scenario")["share"].reindex(scenarios).fillna(0).to_numpy()
            tint = {"color": colours[reason], "alpha": 1 - 0.7 * (look - 1) / rows["look"].max()}
            ax.barh(range(len(scenarios)), shares, left=left, **tint)
            entries[f"{reason.replace('-', ' ').capitalize()} at look {look}"] = Patch(**tint)
            left = left + shares
        ax.set_title(literal(method, 28), fontsize=10)
        ax.set(xlim=(0, 1), xlabel="Share of trials")
    axes[0].set_yticks(range(len(scenarios)), [literal(name, 20) for name in scenarios])
    axes[0].set(ylabel="Scenario", ylim=(len(scenarios) - 0.5, -0.5))
    legend(figure, entries)
    return figure


def claims(simulation: Simulation) -> Figure:
    """In each cell, the subgroups that are most often claimed, and how often they were enrolled."""
    cells = list(simulation.claims.groupby(["scenario", "method"], sort=False))[:_MOST_CELLS]
    figure, axes = panels(len(cells), 2, (4.8, 2.3), sharex=True)
    several = simulation.claims["method"].nunique() > 1
    for ax, ((scenario, method), rows) in zip(axes, cells, strict=True):
        shares = rows.set_index("subgroup")[["claimed", "enrolled"]]
        shown = shares[:_MOST_CLAIMS].copy()
        if len(shares) > _MOST_CLAIMS:
            shown.loc[f"{len(shares) - _MOST_CLAIMS} others"] = shares[_MOST_CLAIMS:].sum()
        places = np.arange(len(shown))
        ax.barh(places - 0.19, shown["claimed"], 0.36, color=GREEN)
        ax.barh(places + 0.19, shown["enrolled"], 0.36, color=BLUE)
        ax.set_yticks(places, [literal(name, 30) for name in shown.index], fontsize=8)
        ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel="Share of trials")
        ax.set_title(literal(f"Scenario {scenario}" + f", {method}" * several, 40), fontsize=10)
    legend(
        figure, {"Claimed": Patch(color=GREEN), "Enrolled in the last cohort": Patch(color=BLUE)}
    )
    return figure


def error_curve(calibration: Calibration, threshold: Threshold) -> Figure:
    curve, (figure, (ax,)) = threshold.curve, panels(1, size=(6.4, 3))
    entries = {}
    for number, name in enumerate(curve):
        (entries[f"Scenario {name}"],) = ax.plot(curve[name], color=style.SERIES[number % 8])
    chosen = [value for value in calibration.efficacy if value < 1][-1]
    entries["Target"] = ax.axhline(calibration.type1, color=GREY, ls="--")
    entries[f"Chosen: {chosen:g}"] = ax.axvline(chosen, color=RED, ls=":")
    ax.set(xlabel="Efficacy threshold", ylabel="Type I error", ylim=(0, None))
    legend(figure, entries)
    return figure


def recommendations(world: World, examples: list[tuple[Cell, Record]]) -> Figure:
    """Whom the first trial of each cell recommends, among some of the outside patients."""
    figure, axes = panels(len(examples), 4, (2.5, 2.3))
    for ax, (cell, record) in zip(axes, examples, strict=True):
        design, (baseline, effect, *_) = world.design(cell.method), world.known(cell.scenario)
        if "drawn" in record:
            baseline, effect, _ = world.evaluate(
                cell.scenario, world.outside, drawn=record["drawn"][0]
            )
        benefits = world.beyond(design, design.margin, baseline, effect)[:SHOWN_PATIENTS]
        recommended = np.unpackbits(record["recommended"][0]).astype(bool)
        colours = np.array(list(_ADVICE.values()))[2 * ~recommended + ~benefits]
        ranked = dict.fromkeys([*driving_columns(world, cell.scenario), *range(len(world.names))])
        columns, jitter = sorted([*ranked][:2]), np.random.default_rng(0).random(SHOWN_PATIENTS)
        x = [*spread(world, columns, SHOWN_PATIENTS), jitter]
        ax.scatter(x[0], x[1], s=7, c=colours, lw=0)
        ax.yaxis.set_visible(len(columns) > 1)
        label_axes(ax, world, columns)
        ax.set_title(literal(f"Scenario {cell.scenario}, {cell.method}", 28), fontsize=9)
    legend(figure, {label: Patch(color=colour) for label, colour in _ADVICE.items()})
    return figure
