"""The subgroups test's statistic in ordinary trials: its level, and its power, at 0.025.

Name `nulls`, `power`, `margins` or `raises`, with any families to keep to, or else study files.
No sampler is run, since the level does not rest on the posterior.
"""

import sys
import warnings
from collections.abc import Sequence

import numpy as np

import fkjax
from tests.engine import bare, menus

TRIALS, SEED = 20_000, 1
AS_PLANNED = (
    bare.Setting(patients=300, looks=2),
    bare.Setting(patients=300, looks=2, noise="lognormal"),
    bare.Setting("binary", 300, looks=2, intercept=-1.5),
    bare.Setting("survival", 400, looks=2, x=0.7),
)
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


def raises(families: Sequence[str]) -> None:
    """How often chance alone raises the boundaries of a real look."""
    for setting in (each for each in AS_PLANNED if each.family in families):
        shares = bare.raised(setting, 60).round(2)
        print(f"{setting.family}, {setting.noise} noise, by look: {shares}", flush=True)


def studies(paths: Sequence[str]) -> None:
    for path in paths:
        study = fkjax.load_study(path)
        for scenario in study.scenarios:
            found = menus.plain(study, scenario, next(iter(study.methods)), TRIALS)
            error = 1 - found["bounds_hold"].mean()
            print(f"{path}, {scenario}: some bound is too high in {error:.4f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    if part := {"nulls": nulls, "power": power, "margins": margins, "raises": raises}.get(
        sys.argv[1]
    ):
        part(sys.argv[2:] or list(bare.SEEN))
    else:
        studies(sys.argv[1:])
