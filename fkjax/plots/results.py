"""The pictures of a simulation's report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fkjax.engine.accuracy import SHOWN_PATIENTS
from fkjax.engine.batch import Cell, Record
from fkjax.plots import style
from fkjax.plots.populations import driving_columns, label_axes, spread
from fkjax.plots.style import BLUE, GREEN, GREY, ORANGE, RED, legend, literal, panels, shorten
from fkjax.runs.calibration import Calibration, Threshold
from fkjax.runs.simulation import Simulation, run_of, usual_claims
from fkjax.study.world import World
from fkjax.wording.naming import titled

_MOST_CELLS, _MOST_CLAIMS = 24, 6
_ADVICE = {
    "Rightly recommended": GREEN,
    "Wrongly recommended": RED,
    "Wrongly left out": BLUE,
    "Rightly left out": "#cccccc",
}


def comparison(simulation: Simulation) -> Figure:
    """Power, error, size, any duration and any commonest claim, by scenario and method."""
    world, summary, usual = run_of(simulation).world, simulation.summary, usual_claims(simulation)
    scenarios, methods = (list(summary[name].unique()) for name in ("scenario", "method"))
    titles = {"power": "Power", "error": "False claims", "expected_n": "Mean patients"}
    if summary["duration"].notna().any():
        titles["duration"] = literal(titled("Mean duration", world.naming.time), 16)
    for part in ("", "_se"):  # of any subgroup, where there is a menu
        own = summary.get(f"familywise_error{part}", summary[f"false_claims{part}"])
        summary = summary.assign(**{f"error{part}": own.fillna(summary[f"false_claims{part}"])})
    height = 0.7 + len(scenarios) * max(0.42, 0.1 + (0.17 if usual else 0.09) * len(methods))
    count, widths = len(titles) + bool(usual), [1] * len(titles) + [2.3] * bool(usual)
    figure, axes = panels(count, count, (10.4 / count, height), sharey=True, width_ratios=widths)
    entries: dict[str, Any] = {}
    for number, method in enumerate(methods):
        rows, colour = summary[summary["method"] == method], style.SERIES[number % 8]
        places = rows["scenario"].map(scenarios.index) + 0.8 * ((number + 0.5) / len(methods) - 0.5)
        marks: Any = {"color": colour, "fmt": style.MARKERS[number % 8], "ms": 4.5, "lw": 1}
        for ax, name in zip(axes, titles, strict=False):
            figures = rows[name].where(~rows["null"] | (name != "power"))
            entries[method] = ax.errorbar(figures, places, None, 1.96 * rows[f"{name}_se"], **marks)
        for scenario, place in zip(
            rows["scenario"][~rows["null"]], places[~rows["null"]], strict=True
        ):
            if top := usual.get((scenario, method)):
                text = shorten(f"{top[1]:.0%}: {top[0].removeprefix('patients with ')}", 58)
                axes[-1].text(0.02, place, literal(text), color=colour, va="center", fontsize=8)
    for level in {world.design(name).type1 for name in methods}:
        entries["Planned type I error"] = axes[1].axvline(level, color=GREY, ls="--", lw=1)
    for ax, title in zip(axes, [*titles.values(), "Commonest claim"], strict=False):
        for stripe in range(0, len(scenarios), 2):
            ax.axhspan(stripe - 0.5, stripe + 0.5, color="#f1f1f1", zorder=0)
        ax.set_title(title, fontsize=10)
        ax.set_xlim(0, max(ax.get_xlim()[1] * 1.08, 1e-3))
        ax.xaxis.set_visible(title in titles.values())
        ax.grid(axis="x", color="#dddddd")
    for ax in axes[:2]:
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    described = (
        f"{x}: {world.study.scenarios[x].description}".removesuffix(": ") for x in scenarios
    )
    axes[0].set_yticks(range(len(scenarios)), [literal(shorten(x, 76), 40) for x in described])
    axes[0].set(ylim=(len(scenarios) - 0.5, -0.5), xlim=(0, 1.04))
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
    who = run_of(simulation).world.who
    several = simulation.claims["method"].nunique() > 1
    for ax, ((scenario, method), rows) in zip(axes, cells, strict=True):
        shares = rows.set_index("subgroup")[["claimed", "enrolled"]]
        shown = shares[:_MOST_CLAIMS].copy()
        if len(shares) > _MOST_CLAIMS:
            shown.loc[f"{len(shares) - _MOST_CLAIMS} others"] = shares[_MOST_CLAIMS:].sum()
        places = np.arange(len(shown))
        ax.barh(places - 0.19, shown["claimed"], 0.36, color=GREEN)
        ax.barh(places + 0.19, shown["enrolled"], 0.36, color=BLUE)
        ax.set_yticks(
            places, [literal(who(name, bare=True), 34) for name in shown.index], fontsize=8
        )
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
