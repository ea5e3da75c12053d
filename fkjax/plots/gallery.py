"""The standard pictures of any fit, by name."""

from collections.abc import Callable, Iterator
from typing import Any

from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.model.patients import Times
from fkjax.plots import chains, effects, levels, missing, populations, subgroups, survival, verdicts

_Draw = Callable[[Posterior], Figure]
# What draws each picture, and whether a fit has it.
_OTHERS: dict[str, tuple[_Draw, Callable[[Posterior], Any]]] = {
    "kaplan-meier": (
        survival.kaplan_meier,
        lambda posterior: isinstance(fit_of(posterior).data.outcome, Times),
    ),
    "shift": (levels.shift, lambda posterior: fit_of(posterior).data.coding.family.levels),
    "menu": (verdicts.menu, verdicts.has_menu),
    "tipping": (missing.tipping, missing.has_tipping),
    "forest": (subgroups.forest, lambda posterior: posterior.model.biomarkers),
    "biomarkers": (populations.biomarkers, lambda posterior: posterior.model.biomarkers),
    "inclusion": (chains.inclusion, lambda posterior: len(posterior.inclusion())),
    "knots": (chains.knots, lambda posterior: len(posterior.knots())),
    "traces": (chains.traces, lambda posterior: True),
}
_CURVE, MAP = "effect-{}", "benefit-map"
NAMES = (_CURVE.format("*"), MAP, *_OTHERS)  # as patterns


def outcome_figures(posterior: Posterior) -> dict[str, Figure]:
    """Of the outcomes by arm, for a family that has such a picture."""
    own = {name: _OTHERS[name] for name in ("kaplan-meier", "shift")}
    return {name: draw(posterior) for name, (draw, has) in own.items() if has(posterior)}


def shows_effect(name: str) -> bool:
    return name == MAP or name.startswith(_CURVE.format(""))


def effect_figures(posterior: Posterior, most: int) -> Iterator[tuple[str, Figure]]:
    """Curves for the `most` influential biomarkers, each by the strongest other, and the map."""
    ranked = effects.ranked_biomarkers(fit_of(posterior))
    for name in ranked[:most]:
        by = next((other for other in ranked if other != name), None)
        yield _CURVE.format(name), effects.effect(posterior, name, by=by)
    if len(effects.ranked_biomarkers(fit_of(posterior), continuous=True)) > 1:
        yield MAP, effects.benefit_map(posterior)


def all_figures(posterior: Posterior) -> Iterator[tuple[str, Figure]]:
    yield from effect_figures(posterior, most=12)
    yield from ((name, draw(posterior)) for name, (draw, has) in _OTHERS.items() if has(posterior))
