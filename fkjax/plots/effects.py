"""Who benefits, as curves and as a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, lines
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.errors import InputError, require_among, unknown
from fkjax.plots.focus import focus_of
from fkjax.plots.style import (
    BLUE,
    GREEN,
    GREY,
    RED,
    legend,
    level_ticks,
    literal,
    panels,
    ratio_axis,
)
from fkjax.posterior.record import Fit
from fkjax.posterior.subspace import rounded
from fkjax.tables.table import read_table
from fkjax.wording.estimates import ADJUSTED
from fkjax.wording.naming import capitalised


def effect(
    posterior: Posterior,
    biomarker: str | None = None,
    *,
    by: str | None = None,
    values: Sequence[Any] | None = None,
    level: float = 0.95,
) -> Figure:
    """The effect against a biomarker, with the subspace shaded, or any claim and its bound.

    There is a panel for each of the `values` of the biomarker `by`: unless given, its six commonest
    levels or its 10th, 50th and 90th percentiles. Other biomarkers are held at their medians, and
    factors at their commonest level.
    """
    fit = fit_of(posterior)
    if not (ranked := ranked_biomarkers(fit)):
        raise InputError("this model's effect is the same for everyone, so it has no curve.")
    biomarker = _known(fit, biomarker or ranked[0])
    if by == biomarker or (by is None and values is not None):
        raise InputError("`by` should name a second biomarker, whose `values` make the panels.")
    facets: list[dict[str, float]] = [{}]
    if by is not None:
        facets = [{by: value} for value in _facet_values(fit, _known(fit, by), values)]
    seen = _column(fit, biomarker)
    wide = len(fit.data.coding.labels(biomarker)) > 12
    figure, axes = panels(len(facets), 1 if wide else 3, (10 if wide else 3.4, 3.4), sharey=True)
    subspace, focus = posterior.subspace(), focus_of(posterior)
    coding = fit.data.coding
    ratio = bool(coding.wording.ratio)
    discrete = is_discrete(fit, biomarker)
    grid = np.unique(seen) if discrete else np.linspace(seen.min(), seen.max(), 400)

    for ax, facet in zip(axes, facets, strict=True):
        patients = typical(fit, {biomarker: grid} | facet)
        curve, inside = fit.effects(patients, level, subspace.margin), focus.holds(patients)
        if ratio:
            curve[["mean", "lower", "upper"]] = np.exp(curve[["mean", "lower", "upper"]])
        strip, limits = ax.get_xaxis_transform(), (curve["lower"], curve["upper"])
        if discrete:
            band: Any = ax.vlines(grid, *limits, color=BLUE, alpha=0.3, lw=min(10, 120 / len(grid)))
            level_ticks(ax, grid, [value_text(fit, biomarker, value) for value in grid])
            places, inside = np.add.outer(grid, [-0.5, 0.5]).ravel(), np.repeat(inside, 2)
        else:
            band, places = ax.fill_between(grid, *limits, color=BLUE, alpha=0.2, lw=0), grid
            rug = seen[:: -(-len(seen) // 1000)]
            ax.plot(rug, np.full(len(rug), 0.02), "|", color=GREY, alpha=0.3, transform=strip)
        shade = ax.fill_between(
            places, 0, 1, inside.tolist(), color=GREEN, alpha=0.15, lw=0, transform=strip
        )
        (mean,) = ax.plot(grid, curve["mean"], "o" if discrete else "-", color=BLUE)
        claimed = _draw_claim(ax, fit, places, inside)
        ax.axhline(int(ratio), color="black", lw=0.8)
        if subspace.margin:
            edge = coding.sign * subspace.margin
            ax.axhline(np.exp(edge) if ratio else edge, color=GREY, lw=0.8, ls="--")
        ax.set(xlabel=literal(coding.naming.title(biomarker), 40), xlim=places[[0, -1]])
        ax.set_title(literal(setting_text(fit, facet), 40), fontsize=10)
    hint = coding.direction.hint.replace(" ", "\n", 1)
    if ratio:
        ratio_axis(axes[0])
    axes[0].set_ylabel(literal(capitalised(coding.wording.effect_title), 32) + hint)
    _title(figure, fit, f"Treatment effect on {coding.measured}", [biomarker, by])
    legend(
        figure,
        {"The model's estimate": mean, f"{level:.0%} interval": band, focus.label: shade} | claimed,
    )
    return figure


def _draw_claim(ax: Axes, fit: Fit, places: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
    """Lines across the claimed subgroup. A claim on another scale is in the legend alone."""
    coding, claim = fit.data.coding, fit.claim
    if not (claim and claim.certified):
        return {}
    if not coding.family.contrast.is_effect:
        text = coding.wording.claim_text if claim.bound > 0 else coding.wording.no_worse_text
        amounts = text(claim.estimate, claim.bound, coding.sign, coding.measured)
        return {capitalised(amounts): lines.Line2D([], [], lw=0)}
    found, bound = {}, f"One-sided {1 - claim.level:.1%} bound".replace(".0%", "%")
    for name, benefit, style in ((ADJUSTED, claim.estimate, "-"), (bound, claim.bound, "--")):
        value = (np.exp if coding.wording.ratio else float)(coding.sign * benefit)
        (found[name],) = ax.plot(places, np.where(inside, value, np.nan), style, color=RED)
    return found


def benefit_map(posterior: Posterior, x: str | None = None, y: str | None = None) -> Figure:
    """The probability of benefit over two continuous biomarkers, with the patients marked."""
    fit = fit_of(posterior)
    continuous = [name for name in ranked_biomarkers(fit) if not is_discrete(fit, name)]
    others = (name for name in continuous if name not in (x, y))
    x, y = x or next(others, None), y or next(others, None)
    if not (x and y) or x == y or {_known(fit, x), _known(fit, y)} - set(continuous):
        raise InputError("a map needs two continuous predictive biomarkers. Use plots.effect.")
    seen, subspace = [_column(fit, name) for name in (x, y)], posterior.subspace()
    mesh = np.meshgrid(*(np.linspace(each.min(), each.max(), 90) for each in seen))
    patients = typical(fit, {x: mesh[0].ravel(), y: mesh[1].ravel()})
    probability = fit.probability(patients, subspace.margin).reshape(mesh[0].shape)

    figure, (ax,) = panels(1, size=(7, 4.6))
    edges = sorted({0, 0.05, 0.2, 0.5, 0.8, 0.95, 1, round(1 - subspace.alpha, 6)})
    leaning = np.add(edges[:-1], edges[1:]) - 1  # from -1 to 1
    shades = colormaps["BrBG"](0.5 + 0.12 * leaning + 0.24 * leaning**7)
    filled = ax.contourf(*mesh, probability.clip(1e-9), edges, colors=shades)
    focus = focus_of(posterior)
    heights, edge = probability, 1 - subspace.alpha
    if fit.claim:
        heights, edge = focus.holds(patients).reshape(mesh[0].shape).astype(float), 0.5
    if heights.min() < edge < heights.max():
        ax.contour(*mesh, heights, [edge], colors="black", linewidths=1.6)
    step = -(-len(seen[0]) // 2000)
    (dots,) = ax.plot(seen[0][::step], seen[1][::step], ".", color="black", alpha=0.35, ms=3)
    direction = fit.data.coding.direction
    figure.colorbar(filled, label=f"Probability of {direction.beyond(subspace.margin)}")
    naming = fit.data.coding.naming
    ax.set(xlabel=literal(naming.title(x), 60), ylabel=literal(naming.title(y), 45))
    _title(figure, fit, f"Who probably {direction.gains(subspace.margin)}", [x, y])
    named = focus.label if fit.claim else "Edge of the effective subspace"
    legend(
        figure, {named: lines.Line2D([], [], color="black", lw=1.6), "Patients in the trial": dots}
    )
    return figure


def ranked_biomarkers(fit: Fit) -> list[str]:
    """The predictive biomarkers, by how much the mean effect moves with each. Any claim's lead."""

    def movement(name: str) -> float:
        values = np.quantile(_column(fit, name), np.linspace(0, 1, 201), method="nearest")
        rows = fit.curves.effect_rows(typical(fit, {name: values}))
        return float(np.std(fit.effect_coef.mean(axis=(0, 1)) @ rows))

    names = fit.model.predictive_biomarkers
    claimed = fit.claim.biomarkers(fit.model, fit.data.coding) if fit.claim else []
    return sorted(names, key=lambda name: (name in claimed, movement(name)), reverse=True)


def typical(fit: Fit, settings: dict[str, Any]) -> np.ndarray:
    """Patients with these values, and the median or commonest level of every other biomarker."""
    medians = np.quantile(fit.data.x, 0.5, axis=0, method="lower")
    usual = {name: _commonest(fit, name)[0] for name in fit.model.factors}
    values = dict(zip(fit.model.biomarkers, medians, strict=True)) | usual | settings
    return np.column_stack(np.broadcast_arrays(*values.values()))


def setting_text(fit: Fit, settings: dict[str, float]) -> str:
    texts = (f"{name} = {value_text(fit, name, value)}" for name, value in settings.items())
    return ", ".join(map(fit.data.coding.naming.words, texts))


def value_text(fit: Fit, name: str, value: float) -> str:
    if (labels := fit.data.coding.labels(name)) and not np.isnan(value):
        return labels[int(value)]
    return rounded(value, np.ptp(_column(fit, name)) / 100)


def _title(figure: Figure, fit: Fit, title: str, shown: list[Any]) -> None:
    medians = dict(zip(fit.model.biomarkers, typical(fit, {})[0], strict=True))
    held = {n: medians[n] for n in fit.model.predictive_biomarkers if n not in shown}
    note = f"\n{literal('for ' + setting_text(fit, held), 70)}" if held else ""
    figure.suptitle(literal(title, 70) + note, fontsize=11)


def _facet_values(fit: Fit, by: str, values: Sequence[Any] | None) -> Any:
    if values is not None:
        found = fit.data.coding.read(read_table({by: list(values)}), [by], [by])[:, 0]
        if by in fit.model.factors and np.isnan(found).any():
            raise unknown(
                "level", str(values[np.isnan(found).argmax()]), fit.data.coding.labels(by)
            )
        return found
    if is_discrete(fit, by):
        return np.sort(_commonest(fit, by)[:6])
    return np.unique(np.quantile(_column(fit, by), [0.1, 0.5, 0.9], method="nearest"))


def is_discrete(fit: Fit, name: str) -> bool:
    return name in fit.model.binary_biomarkers + fit.model.factors


def _commonest(fit: Fit, name: str) -> np.ndarray:
    values, counts = np.unique(_column(fit, name), return_counts=True)
    return values[np.argsort(-counts, kind="stable")]


def _known(fit: Fit, name: str) -> str:
    require_among("predictive biomarker", [name], fit.model.predictive_biomarkers)
    return name


def _column(fit: Fit, name: str) -> np.ndarray:
    return fit.data.x[:, fit.model.biomarkers.index(name)]
