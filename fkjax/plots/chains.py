"""What the sampler visited: terms, knots, and the paths of its chains."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.errors import InputError
from fkjax.plots.effects import ranked_biomarkers, setting_text, typical
from fkjax.plots.style import BLUE, GREY, ORANGE, SERIES, legend, literal, panels
from fkjax.posterior.diagnostics import ess_and_r_hat
from fkjax.posterior.subspace import rounded

_ROLES = {"Predicts the outcome in both arms": ORANGE, "Changes the treatment effect": BLUE}
_MOST_TRACES = 12


def inclusion(posterior: Posterior) -> Figure:
    """The probability that each variable is prognostic, and that it is predictive."""
    fit = fit_of(posterior)
    layout, probability = fit.curves.layout, fit.inclusion.to_numpy()
    if not layout.terms:
        raise InputError("this model has no terms to include.")
    figure, (ax,) = panels(1, size=(6.4, 1.2 + 0.5 * len(layout.variables)))
    place = layout.term_variable + np.where(layout.is_predictive, 0.19, -0.19)
    bars = ax.barh(place, probability, 0.36, color=np.where(layout.is_predictive, BLUE, ORANGE))
    averaged = fit.model.method == "fk-bma"
    ax.bar_label(bars, fmt="%.2f" if averaged else lambda _: "always", padding=3, fontsize=9)
    names = [
        literal(fit.data.coding.naming.label(variable.name), 30) for variable in layout.variables
    ]
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(0, 1.08 if averaged else 1.12), xlabel="Probability that the term is in the model")
    ax.invert_yaxis()
    entries: dict[str, Any] = {role: Patch(color=colour) for role, colour in _ROLES.items()}
    if averaged:
        entries["Pruning level"] = ax.axvline(0.1, color=GREY, ls=":", zorder=0)
    title = "Which variables matter" if averaged else "This method keeps every term by design"
    figure.suptitle(title, fontsize=11)
    legend(figure, entries)
    return figure


def knots(posterior: Posterior) -> Figure:
    """The probability that each curve bends at each of its candidate knots."""
    fit = fit_of(posterior)
    layout, places = fit.curves.layout, fit.curves.knot_values
    splines = np.flatnonzero(~np.isnan(places).all(axis=1))
    if not len(splines):
        raise InputError("this model has no candidate knots.")
    probability = fit.draws.knots.mean(axis=(0, 1))
    figure, axes = panels(len(splines), size=(3.4, 2.4), sharey=True)
    for ax, variable in zip(axes, splines, strict=True):
        usable = places[variable][~np.isnan(places[variable])]
        steps, step = np.arange(len(usable)), np.ptp(usable) / 50 or abs(usable[0]) / 100
        for term in np.flatnonzero(layout.term_variable == variable):
            shift, colour = (0.19, BLUE) if layout.is_predictive[term] else (-0.19, ORANGE)
            ax.bar(steps + shift, probability[term, steps], 0.36, color=colour)
        labels = [rounded(value, step) for value in usable]
        ax.set_xticks(steps, labels, rotation=90 * (sum(map(len, labels)) > 26))
        ax.set(
            xlabel=literal(fit.data.coding.naming.title(layout.variables[variable].name), 40),
            ylim=(0, 1),
        )
    figure.supylabel("Probability of a knot", fontsize=10)
    figure.suptitle("Where the curves bend", fontsize=11)
    legend(figure, {role: Patch(color=colour) for role, colour in _ROLES.items()})
    return figure


def traces(posterior: Posterior, at: Any = None) -> Figure:
    """Each chain's draws of the effect at some patients. Sound chains overlap and do not drift."""
    fit = fit_of(posterior)
    names, shown = fit.model.biomarkers, fit.model.predictive_biomarkers
    if at is not None:
        x = fit.patients(at)[0]
    elif shown := tuple(ranked_biomarkers(fit)[:2]):
        ends = np.quantile(fit.data.x, [0.1, 0.9], axis=0, method="nearest")
        corners = np.meshgrid(*(np.unique(ends[:, names.index(name)]) for name in shown))
        x = typical(fit, {n: c.ravel() for n, c in zip(shown, corners, strict=True)})
    else:
        x = fit.data.x[:1]
    if len(x) > _MOST_TRACES:
        raise InputError(f"traces shows at most {_MOST_TRACES} patients, not {len(x):,}.")
    draws = np.concatenate(list(fit.draw_blocks("effect", x)), axis=-1)
    figure, axes = panels(len(x), columns=2, size=(4.6, 2.1))
    for patient, (ax, ess, r_hat) in enumerate(zip(axes, *ess_and_r_hat(draws), strict=True)):
        for chain, path in enumerate(draws[..., patient]):
            ax.plot(path, color=SERIES[chain % len(SERIES)], lw=0.5, alpha=0.6)
        who = setting_text(fit, {name: x[patient, names.index(name)] for name in shown})
        ax.set_title(f"{literal(who, 55)}\nR-hat {r_hat:.3f}, ESS {ess:,.0f}", fontsize=9)
        ax.set(xlabel="Draw", ylabel="Effect")
    figure.suptitle("Draws of the treatment effect, one colour for each chain", fontsize=11)
    return figure
