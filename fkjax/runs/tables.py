"""Results as tables for people to read, with the paper's figures beside the bundled studies."""

import re
from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd

from fkjax.model.words import EVERYONE
from fkjax.runs.assurance import weights_of
from fkjax.runs.normal_theory import boundary_benefits, starting_size
from fkjax.runs.spread import END, POINTS
from fkjax.study.files import BUNDLED, bundled_names, load_study
from fkjax.study.spec import Study
from fkjax.study.world import World
from fkjax.wording.naming import titled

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
    table = summary.filter(["scenario", "method"]).copy()
    for name, title in titles.items():
        if name in summary and summary[name].notna().any():
            table[title] = with_errors(summary[name], summary[f"{name}_se"])
    return table


def calendar(spread: pd.DataFrame, ends: bool = False, unit: str = "") -> pd.DataFrame:
    """Each figure as "median (10% to 90%)", at the trials' `ends` or else at each look."""
    if spread.empty:
        return spread
    spread = spread[(spread["look"] == END) == ends]
    table = spread[["scenario", "method"]].copy()
    if not ends:
        table = table.assign(look=spread["look"], reached=spread["reached"].map("{:.3f}".format))
    titles = {"n": "patients", "screened": "screened"}
    titles["time"] = titled("duration" if ends else "time", unit)
    for name, title in titles.items():
        points = spread[[f"{name}_{point}" for point in POINTS]].to_numpy()
        if not np.isnan(points).all():
            text = "{1:,g} ({0:,g} to {2:,g})".format
            table[f"{title}: median (10% to 90%)" if name == "n" else title] = [
                text(*row) * (not np.isnan(row[0])) for row in points
            ]
    return table


def assurance(weighted: pd.DataFrame) -> pd.DataFrame:
    titles = {"false_claims": "success in error", "expected_n": "expected n"}
    titles = {"assurance": "assurance"} | titles
    return weighted if weighted.empty else measures(weighted, titles)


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


def boundaries(world: World, method: str, worded: bool = False) -> pd.DataFrame:
    """Any menu with its shares and weights, and each look's boundary: as z, and as an effect."""
    test = world.test(method)
    names = test.names or (EVERYONE,)
    table = {"subgroup": [world.who(name, bare=True) if worded else name for name in names]}
    if test.menu:
        table["share"] = [f"{x:.3f}" for x in test.menu.shares]
        table["weight"] = [f"{x:.2g}" for x in test.menu.weights]
    for look, limits in enumerate(test.critical_values, start=1):
        table[f"z at look {look}"] = [f"{z:.3f}".replace("inf", "none") for z in limits]
    for look, benefits in enumerate(boundary_benefits(world, method), start=1):
        shown = [world.wording.shown(x, world.sign) if np.isfinite(x) else "none" for x in benefits]
        table[f"effect at look {look}"] = shown
    return pd.DataFrame(table)


def boundaries_meaning(world: World) -> str:
    wording = world.wording
    scale = wording.claim_title if wording.points == 1 else wording.claim_scale
    return (
        f"An effect is the {scale} that would just reach that boundary, by "
        "normal theory, in a trial that keeps its planned sizes and does not enrich."
    )


def starting_sizes(world: World) -> pd.DataFrame:
    """For each method, in each scenario in which someone benefits."""
    rows = []
    for method, name in product(world.study.methods, world.study.scenarios):
        if not world.is_null(name, method):
            row = {"method": method, "scenario": name}
            for power in (0.8, 0.9):
                size, row["shown in"] = starting_size(world, method, [name], power)
                row[f"power {power}"] = f"{size:,.0f}".replace("inf", "out of reach")
            rows.append(row)
    return pd.DataFrame(rows)


def truths_meaning(world: World) -> str:
    scale = titled(world.wording.contrast, world.wording.measure * (not world.wording.ratio))
    return f"Effects are the true {scale}, among all who are assigned to the treatment."


def truths(world: World) -> pd.DataFrame:
    """What each scenario means for the population."""
    rows, margin, weights = [], world.study.design.margin, weights_of(world.study)
    for name, scenario in world.study.scenarios.items():
        known = world.known(name)
        benefits = world.beyond(world.study.design, margin, *known[:2])
        theirs = known.effect[benefits]
        rows.append(
            {
                "scenario": name,
                **({"weight": f"{weights.get(name, 0):.3g}"} if len(weights) else {}),
                f"share that {world.direction.gains(margin)}": f"{benefits.mean():.3f}",
                "their mean effect": f"{theirs.mean():.3g}" if len(theirs) else "",
                "mean effect": f"{known.effect.mean():.3g}",
                "predictive": ", ".join(sorted(world.predictive(name))) or "none",
                "description": scenario.description,
            }
        )
    return pd.DataFrame(rows)
