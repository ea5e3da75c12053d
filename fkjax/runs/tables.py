"""Results as tables for people to read, with the paper's figures beside the bundled studies."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fkjax.study.files import BUNDLED, bundled_names, load_study
from fkjax.study.spec import Study
from fkjax.study.world import World

LEGEND = "Monte Carlo standard errors are in brackets. In a null scenario, power is type I error."
_HEADLINE = {
    "power": "power",
    "accuracy": "accuracy",
    "expected_n": "expected n",
    "expected_events": "events",
    "utility": "utility",
    "familywise_error": "false claim",
    "exact_detection": "exact det.",
    "inclusive_detection": "incl. det.",
}


def headline(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    table = measures(summary, _HEADLINE)
    table.insert(2, "trials", summary["trials"])
    if summary["failed"].any():
        table.insert(3, "failed", summary["failed"])
    if (paper := published(study)) is not None:
        paper = summary[["scenario", "method"]].merge(paper, how="left")
        for name, title in _HEADLINE.items():
            if title in table and name in paper:
                digits = 0 if name == "expected_n" else 2
                figures = ["" if np.isnan(x) else f"{x:.{digits}f}" for x in paper[name]]
                place = list(table.columns).index(title) + 1
                table.insert(place, "paper", figures, allow_duplicates=True)
    return table


def measures(summary: pd.DataFrame, titles: Mapping[str, str]) -> pd.DataFrame:
    """The measures that apply to any cell, each as "estimate (error)"."""
    table = summary[["scenario", "method"]].copy()
    for name, title in titles.items():
        if name in summary and summary[name].notna().any():
            table[title] = with_errors(summary[name], summary[f"{name}_se"])
    return table


def with_errors(values: pd.Series, errors: pd.Series) -> list[str]:
    size = np.nanmax(np.abs(values.to_numpy(float)), initial=0)
    most = 9 if re.search("bias|rmse", str(values.name)) and size < 0.1 else 3
    digits = int(np.clip(3 - np.floor(np.log10(size or 1)), 0, most))

    def cell(value: float, error: float) -> str:
        if np.isnan(value):
            return ""
        return f"{value:.{digits}f}" + ("" if np.isnan(error) else f" ({error:.{digits}f})")

    return list(map(cell, values, errors))


def published(study: Study) -> pd.DataFrame | None:
    """The paper's figures, for a bundled study that has not been changed."""
    if study.name not in bundled_names() or study != load_study(BUNDLED / f"{study.name}.toml"):
        return None
    paper = pd.read_csv(BUNDLED / "published.csv", dtype={"scenario": str})
    return paper[paper["study"] == study.name] if study.name in set(paper["study"]) else None


def menus(world: World) -> dict[str, pd.DataFrame]:
    """By method: each subgroup's share, its weight, and its boundary for z at each look."""
    found = {}
    for method in world.study.methods:
        if menu := world.test(method).menu:
            table = {"subgroup": menu.names, "share": [f"{x:.3f}" for x in menu.shares]}
            table["weight"] = [f"{x:.2g}" for x in menu.weights]
            for look, limits in enumerate(menu.boundaries, start=1):
                table[f"z at look {look}"] = [f"{z:.3f}".replace("inf", "none") for z in limits]
            found[method] = pd.DataFrame(table)
    return found


def truths(world: World) -> pd.DataFrame:
    """What each scenario means for the population."""
    rows, margin = [], world.study.design.margin
    for name, scenario in world.study.scenarios.items():
        known = world.known(name)
        benefits = known.benefit > margin
        theirs = known.effect[benefits]
        rows.append(
            {
                "scenario": name,
                "share that benefits": f"{benefits.mean():.3f}",
                "their mean effect": f"{theirs.mean():.3g}" if len(theirs) else "",
                "mean effect": f"{known.effect.mean():.3g}",
                "predictive": ", ".join(sorted(world.predictive(name))) or "none",
                "description": scenario.description,
            }
        )
    return pd.DataFrame(rows)
