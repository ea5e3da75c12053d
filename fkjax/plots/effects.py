"""Who benefits, as curves and as a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, lines
from matplotlib.figure import Figure

from fkjax.analysis.posterior import Posterior
from fkjax.analysis.subspace import rounded
from fkjax.errors import InputError, unknown
from fkjax.io.table import read_table
from fkjax.plots.style import BLUE, GREEN, GREY, legend, literal, panels
from fkjax.trial.subspace import is_member


def effect(
    posterior: Posterior,
    biomarker: str | None = None,
    *,
    by: str | None = None,
    values: Sequence[Any] | None = None,
    level: float = 0.95,
) -> Figure:
    """The effect against a biomarker, with the effective subspace shaded.

    There is a panel for each of the `values` of the biomarker `by`: unless given, its two levels
    or its 10th, 50th and 90th percentiles. Other biomarkers are held at their medians.
    """
    if not (ranked := ranked_biomarkers(posterior)):
        raise InputError("this model's effect is the same for everyone, so it has no curve.")
    biomarker = _known(posterior, biomarker or ranked[0])
    if by == biomarker or (by is None and values is not None):
        raise InputError("`by` should name a second biomarker, whose `values` make the panels.")
    facets: list[dict[str, float]] = [{}]
    if by is not None:
        facets = [{by: value} for value in _facet_values(posterior, _known(posterior, by), values)]
    figure, axes = panels(len(facets), size=(3.4, 3.4), sharey=True)
    seen, subspace, coding = (
        _column(posterior, biomarker),
        posterior.subspace(),
        posterior._data.coding,
    )
    binary = biomarker in posterior.model.binary_biomarkers
    grid = np.array([0.0, 1.0]) if binary else np.linspace(seen.min(), seen.max(), 400)

    for ax, facet in zip(axes, facets, strict=True):
        curve = posterior._effects(
            typical(posterior, {biomarker: grid} | facet), level, subspace.margin
        )
        inside = np.asarray(is_member(curve["prob_benefit"].to_numpy(), subspace.alpha))
        strip, limits = ax.get_xaxis_transform(), (curve["lower"], curve["upper"])
        if binary:
            band: Any = ax.vlines(grid, *limits, color=BLUE, alpha=0.3, lw=10)
            ax.set_xticks(grid, [literal(value_text(posterior, biomarker, v)) for v in grid])
            places, inside = np.array([-0.5, 0.5, 0.5, 1.5]), np.repeat(inside, 2)
        else:
            band, places = ax.fill_between(grid, *limits, color=BLUE, alpha=0.2, lw=0), grid
            rug = seen[:: -(-len(seen) // 1000)]
            ax.plot(rug, np.full(len(rug), 0.02), "|", color=GREY, alpha=0.3, transform=strip)
        shade = ax.fill_between(
            places, 0, 1, inside.tolist(), color=GREEN, alpha=0.15, lw=0, transform=strip
        )
        (mean,) = ax.plot(grid, curve["mean"], "o" if binary else "-", color=BLUE)
        ax.axhline(0, color="black", lw=0.8)
        if subspace.margin:
            ax.axhline(coding.sign * subspace.margin, color=GREY, lw=0.8, ls="--")
        ax.set(xlabel=literal(biomarker), xlim=places[[0, -1]])
        ax.set_title(literal(setting_text(posterior, facet)), fontsize=10)
    better = "lower" if coding.lower_is_better else "higher"
    axes[0].set_ylabel(f"Treated minus control ({better} is better)")
    _title(figure, posterior, f"Treatment effect on {coding.outcome}", [biomarker, by])
    named = f"Effective subspace ({subspace._criterion})"
    legend(figure, {"Mean": mean, f"{level:.0%} interval": band, named: shade})
    return figure


def benefit_map(posterior: Posterior, x: str | None = None, y: str | None = None) -> Figure:
    """The probability of benefit over two continuous biomarkers, with the patients marked."""
    continuous = ranked_biomarkers(posterior, continuous=True)
    others = (name for name in continuous if name not in (x, y))
    x, y = x or next(others, None), y or next(others, None)
    if not (x and y) or x == y or {_known(posterior, x), _known(posterior, y)} - set(continuous):
        raise InputError("a map needs two continuous predictive biomarkers. Use plots.effect.")
    seen, subspace = [_column(posterior, name) for name in (x, y)], posterior.subspace()
    mesh = np.meshgrid(*(np.linspace(each.min(), each.max(), 90) for each in seen))
    patients = typical(posterior, {x: mesh[0].ravel(), y: mesh[1].ravel()})
    probability = posterior._probability(patients, subspace.margin).reshape(mesh[0].shape)

    figure, (ax,) = panels(1, size=(7, 4.6))
    edges = sorted({0, 0.05, 0.2, 0.5, 0.8, 0.95, 1, round(1 - subspace.alpha, 6)})
    leaning = np.add(edges[:-1], edges[1:]) - 1  # from -1 to 1
    shades = colormaps["BrBG"](0.5 + 0.12 * leaning + 0.24 * leaning**7)
    filled = ax.contourf(*mesh, probability.clip(1e-9), edges, colors=shades)
    if probability.min() < 1 - subspace.alpha < probability.max():
        ax.contour(*mesh, probability, [1 - subspace.alpha], colors="black", linewidths=1.6)
    step = -(-len(seen[0]) // 2000)
    (dots,) = ax.plot(seen[0][::step], seen[1][::step], ".", color="black", alpha=0.35, ms=3)
    figure.colorbar(filled, label="Probability of benefit")
    ax.set(xlabel=literal(x), ylabel=literal(y))
    _title(figure, posterior, "Who probably benefits", [x, y])
    edge = lines.Line2D([], [], color="black", lw=1.6)
    legend(figure, {"Edge of the effective subspace": edge, "Patients in the trial": dots})
    return figure


def ranked_biomarkers(posterior: Posterior, continuous: bool = False) -> list[str]:
    """The predictive biomarkers, by how much the mean effect moves with each alone."""

    def movement(name: str) -> float:
        values = np.quantile(_column(posterior, name), np.linspace(0, 1, 41), method="nearest")
        rows = posterior._curves.effect_rows(typical(posterior, {name: values}))
        return float(np.std(posterior._effect_coef.mean(axis=(0, 1)) @ rows))

    left_out = posterior.model.binary_biomarkers if continuous else ()
    names = [name for name in posterior.model.predictive_biomarkers if name not in left_out]
    return sorted(names, key=movement, reverse=True)


def typical(posterior: Posterior, settings: dict[str, Any]) -> np.ndarray:
    """Patients with these values, and the median of every other biomarker."""
    medians = np.quantile(posterior._data.x, 0.5, axis=0, method="lower")
    values = dict(zip(posterior.model.biomarkers, medians, strict=True)) | settings
    return np.column_stack(np.broadcast_arrays(*values.values()))


def setting_text(posterior: Posterior, settings: dict[str, float]) -> str:
    return ", ".join(f"{n} = {value_text(posterior, n, value)}" for n, value in settings.items())


def value_text(posterior: Posterior, name: str, value: float) -> str:
    if levels := posterior._data.coding.levels.get(name):
        return levels.one if value else levels.zero
    return rounded(value, np.ptp(_column(posterior, name)) / 100)


def _title(figure: Figure, posterior: Posterior, title: str, shown: list[Any]) -> None:
    medians = dict(zip(posterior.model.biomarkers, typical(posterior, {})[0], strict=True))
    held = {n: medians[n] for n in posterior.model.predictive_biomarkers if n not in shown}
    note = f"\n{literal('for ' + setting_text(posterior, held), 70)}" if held else ""
    figure.suptitle(literal(title, 70) + note, fontsize=11)


def _facet_values(posterior: Posterior, by: str, values: Sequence[Any] | None) -> Any:
    if values is not None:
        return posterior._data.coding.read(read_table({by: list(values)}), [by], [by])[:, 0]
    if by in posterior.model.binary_biomarkers:
        return [0.0, 1.0]
    return np.unique(np.quantile(_column(posterior, by), [0.1, 0.5, 0.9], method="nearest"))


def _known(posterior: Posterior, name: str) -> str:
    if name not in posterior.model.predictive_biomarkers:
        raise unknown("predictive biomarker", name, posterior.model.predictive_biomarkers)
    return name


def _column(posterior: Posterior, name: str) -> np.ndarray:
    return posterior._data.x[:, posterior.model.biomarkers.index(name)]
