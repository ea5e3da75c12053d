"""What a study assumes: its biomarkers and its true effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.data.record import Coding
from fkjax.io.files import PathLike
from fkjax.model.spec import settled
from fkjax.plots.style import BLUE, level_ticks, literal, panels
from fkjax.study.files import load_study
from fkjax.study.spec import Study
from fkjax.study.world import World
from fkjax.wording.naming import titled

_DOTS = 2048


def scenarios(study: Study | PathLike) -> Figure:
    """Each scenario's true effect, over the one or two biomarkers that it depends on."""
    world = World(load_study(study))
    return draw_scenarios(world, list(world.study.scenarios))


def biomarkers(source: Study | PathLike | Posterior) -> Figure:
    """Histograms of a study's population, or of the patients in a fit."""
    if isinstance(source, Posterior):
        data, stated = fit_of(source).data, settled(source.model, {})
        return _histograms(stated.biomarkers, data.coding.as_recorded(data.x), data.coding)
    return draw_population(World(load_study(source)))


def draw_population(world: World) -> Figure:
    return _histograms(world.names, world.outside, world)


def draw_scenarios(world: World, names: list[str]) -> Figure:
    figure, axes = panels(len(names), size=(3.4, 2.5))
    curves = [_effects(world, name) for name in names]
    low, high = min(0, np.vstack(curves).min()), max(0, np.vstack(curves).max())
    pad = 0.08 * (high - low) or 1.0
    for ax, name, (effect, *others) in zip(axes, names, curves, strict=True):
        columns = driving_columns(world, name)
        if len(columns) > 1:
            limit = np.abs(effect).max()
            palette = "BrBG" if world.sign > 0 else "BrBG_r"
            x, y = spread(world, columns[:2], _DOTS)
            dots = ax.scatter(
                x, y, 7, effect[:_DOTS], cmap=palette, vmin=-limit, vmax=limit, lw=0.15, ec="grey"
            )
            figure.colorbar(dots, label="Effect")
            label_axes(ax, world, columns[:2])
        else:
            column = (columns or [0])[0]
            order = np.argsort(world.outside[:, column])
            discrete = bool(world.labels(world.names[column]))
            ax.axhline(0, color="black", lw=0.6)
            if discrete:
                order = np.unique(world.outside[:, column], return_index=True)[1]
            values = world.outside[order, column]
            for other in others:
                ax.plot(values, other[order], "o" if discrete else "-", color=BLUE, alpha=0.2, lw=1)
            ax.plot(values, effect[order], "o" if discrete else "-", color=BLUE, lw=2)
            ax.set(ylabel="Effect", ylim=(low - pad, high + pad))
            label_axes(ax, world, [column])
        description = world.study.scenarios[name].description
        ax.set_title(literal(f"{name}: {description}" if description else name, 38), fontsize=9)
    unit = world.wording.measure * (not world.wording.ratio)
    figure.suptitle(literal(titled(f"True effect, {world.wording.contrast}", unit)), fontsize=11)
    return figure


def _effects(world: World, scenario: str) -> np.ndarray:
    """The true effect. If trials draw it, its mean and then a few of the draws."""
    if not world.prior(scenario):
        return world.known(scenario).effect[None]
    drawn = world.parameters(scenario, 200)
    each = np.array([world.evaluate(scenario, world.outside, drawn=own)[1] for own in drawn])
    return np.vstack([each.mean(axis=0), each[:12]])


def driving_columns(world: World, scenario: str) -> list[int]:
    return [world.names.index(name) for name in world.known(scenario).drivers]


def spread(world: World, columns: list[int], count: int) -> np.ndarray:
    """The first outside patients' biomarkers, with discrete ones jittered so that they show."""
    discrete = np.array([[bool(world.labels(world.names[j]))] for j in columns]).reshape(-1, 1)
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, (len(columns), count))
    return world.outside[:count, columns].T + discrete * jitter


def label_axes(ax: Axes, world: World, columns: list[int]) -> None:
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=False):
        name = world.names[column]
        axis.set_label_text(literal(world.naming.title(name), 30))
        if (labels := world.labels(name)) and axis is ax.xaxis:
            level_ticks(ax, range(len(labels)), labels)
        elif labels:
            axis.set_ticks(range(len(labels)), map(literal, labels))


def _histograms(names: tuple[str, ...], x: np.ndarray, source: World | Coding) -> Figure:
    figure, axes = panels(max(len(names), 1), size=(3.4, 2.2))
    for ax, name, column in zip(axes, names, x.T, strict=False):
        values = column[~np.isnan(column)]
        if labels := source.labels(name):
            shares = 100 * np.bincount(values.astype(int), minlength=len(labels)) / len(values)
            ax.bar(range(len(labels)), shares, 0.6, color=BLUE)
            level_ticks(ax, range(len(labels)), labels)
        else:
            bins = min(30, len(np.unique(values)))
            ax.hist(values, bins, weights=np.full(len(values), 100 / len(values)), color=BLUE)
        ax.set(xlabel=literal(source.naming.title(name), 40), ylabel="% of patients")
    figure.suptitle("Biomarkers", fontsize=11)
    return figure
