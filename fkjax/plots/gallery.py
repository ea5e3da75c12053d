"""The standard pictures of any fit, by name."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.model.patients import Times
from fkjax.plots import chains, effects, levels, missing, populations, subgroups, survival, verdicts
from fkjax.posterior.record import Fit

# What draws each picture, and whether a fit has it.
_OTHERS: dict[str, tuple[Callable[[Posterior], Figure], Callable[[Fit], Any]]] = {
    "kaplan-meier": (survival.kaplan_meier, lambda fit: isinstance(fit.data.outcome, Times)),
    "shift": (levels.shift, lambda fit: fit.data.coding.family.levels),
    "menu": (verdicts.menu, lambda fit: fit.claim and fit.claim.menu),
    "tipping": (missing.tipping, lambda fit: fit.claim and fit.claim.tipping),
    "forest": (subgroups.forest, lambda fit: fit.model.biomarkers),
    "biomarkers": (populations.biomarkers, lambda fit: fit.model.biomarkers),
    "inclusion": (chains.inclusion, lambda fit: fit.curves.layout.terms),
    "knots": (chains.knots, lambda fit: np.isfinite(fit.curves.knot_values).any()),
    "traces": (chains.traces, lambda fit: True),
}
_CURVE, MAP = "effect-{}", "benefit-map"
NAMES = (_CURVE.format("*"), MAP, *_OTHERS)  # as patterns


def shows_effect(name: str) -> bool:
    return name == MAP or name.startswith(_CURVE.format(""))


def all_figures(
    posterior: Posterior, most: int = 12, others: Iterable[str] = _OTHERS
) -> Iterator[tuple[str, Figure]]:
    """Curves for the `most` influential biomarkers, each by the strongest other, and the map.

    Then come those of the `others` that this fit has.
    """
    fit = fit_of(posterior)
    ranked = effects.ranked_biomarkers(fit)
    for name in ranked[:most]:
        by = next((other for other in ranked if other != name), None)
        yield _CURVE.format(name), effects.effect(posterior, name, by=by)
    if sum(not effects.is_discrete(fit, name) for name in ranked) > 1:
        yield MAP, effects.benefit_map(posterior)
    for name in others:
        draw, has = _OTHERS[name]
        if has(fit):
            yield name, draw(posterior)
