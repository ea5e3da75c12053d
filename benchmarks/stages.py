"""The subgroups test's statistic in ordinary trials: its level, and its power, at 0.025.

Name `nulls`, `power` or `margins`, with any families to keep to, or else study files to simulate.
No sampler is run, since the level does not rest on the posterior.
"""

import sys
import warnings
from collections.abc import Sequence

import numpy as np

import fkjax
from tests.engine import bare, menus

TRIALS, SEED = 20_000, 1
TOP = fkjax.Study(
    population={"biomarkers": {"x": {"distribution": "uniform", "lower": 0, "upper": 1}}},
    outcome={"sd": 1},
    design={"looks": [500]},
    scenarios={"top": {"effect": "0.9 * (x > 0.87)"}},
    methods={"fk": {"method": "fk", "splines": ["x"]}},
)


def nulls(families: Sequence[str]) -> None:
    for name, setting in bare.NULLS.items():
        if setting.family in families:
            both = setting, setting._replace(looks=3, enriches=True)
            one, three = (bare.run(each, TRIALS, SEED)[0].mean() for each in both)
            print(f"{name}: {one:.4f}, and {three:.4f} with three looks", flush=True)


def power(families: Sequence[str]) -> None:
    for name, setting in bare.POWERS.items():
        if setting.family in families:
            print(f"{name}: {bare.run(setting, TRIALS, SEED)[1].mean():.4f}", flush=True)
    if "gaussian" in families:
        found = menus.plain(TOP, "top", "fk", TRIALS)
        print(f"0.9 SD in the top 13%, built menu: {found['certifies'].mean():.4f}", flush=True)


def margins(families: Sequence[str]) -> None:
    for family in families:
        found = menus.plain(menus.at_the_margin(family), "null", "cutoff", TRIALS)
        figures = ", ".join(f"{name} {np.mean(values):.4f}" for name, values in found.items())
        print(f"{family}, at the margin: {figures}", flush=True)


def studies(paths: Sequence[str]) -> None:
    for path in paths:
        study = fkjax.load_study(path)
        for scenario in study.scenarios:
            found = menus.plain(study, scenario, next(iter(study.methods)), TRIALS)
            error = 1 - found["bounds_hold"].mean()
            print(f"{path}, {scenario}: some bound is too high in {error:.4f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    if part := {"nulls": nulls, "power": power, "margins": margins}.get(sys.argv[1]):
        part(sys.argv[2:] or list(bare.SEEN))
    else:
        studies(sys.argv[1:])
