"""Plots of posteriors and of studies. Each function returns a matplotlib figure."""

from fkjax.plots.chains import inclusion, knots, traces
from fkjax.plots.effects import benefit_map, effect
from fkjax.plots.levels import shift
from fkjax.plots.missing import tipping
from fkjax.plots.populations import biomarkers, scenarios
from fkjax.plots.subgroups import forest
from fkjax.plots.survival import kaplan_meier
from fkjax.plots.verdicts import menu

__all__ = [
    "benefit_map",
    "biomarkers",
    "effect",
    "forest",
    "inclusion",
    "kaplan_meier",
    "knots",
    "menu",
    "scenarios",
    "shift",
    "tipping",
    "traces",
]
