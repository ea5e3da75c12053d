"""Trials that lose patients: a baseline, three visits, a menu of four, and 22% missing."""

from dataclasses import replace
from unittest import mock

import fkjax
from fkjax.families.family import FAMILIES
from tests.engine import menus

NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}
# By family: the outcome, how well a patient was last doing (in SDs), and an effect.
OUTCOMES = {
    "gaussian": ({"baseline": "0.6 * b", "sd": 0.8}, "{}", 0.24),
    "binary": ({"baseline": "b"}, "(2 * {} - 1)", 0.65),
}
LEAVING = {
    "anyone": "0",
    "the treated who do badly": "-1.5 * treated * {last}",
    "they, and controls who do well": "(1 - 2 * treated) * {last}",
    # The chances are fitted as logistic in a line, and the outcomes as a line or a spline.
    "wrong model of who leaves": "2 * ((2 * treated - 1) * {last} < -0.5) + (abs(b) > 1)",
    "on the unseen outcome": "-1.5 * treated * {unseen}",
}
NULLS = [*LEAVING][:3]
UNMODELLED = {"baseline": "0.4 * b + 0.8 * b * (x - 0.5) + 0.4 * sin(3 * b)"}


def study(family="gaussian", looks=1, level=0.025, patients=400, dropout=0.22):
    outcome, doing, effect = OUTCOMES[family]
    names = {name: doing.format(name) for name in ("last", "unseen")}
    leaving = {name: text.format(**names) for name, text in LEAVING.items()}
    scenarios = {name: {"effect": "0", "leaving": text} for name, text in leaving.items()}
    both_ways, steps = scenarios[NULLS[-1]], scenarios["wrong model of who leaves"]
    wrong = UNMODELLED | ({"noise": "gamma"} if family == "gaussian" else {})
    by_baseline = {"effect": "0", "leaving": "(1 - 2 * treated) * b"}
    scenarios["wrong model of the outcomes"] = by_baseline | wrong
    if family == "gaussian":  # so that one visit is no line in the last
        scenarios["the same, by skewed visits"] = both_ways | {"noise": "exponential"}
    # Before the first visit, `last` is the baseline's formula, which is then no line either.
    scenarios |= {"both a little wrong": both_ways | wrong, "both wrong": steps | wrong}
    design = {"looks": [patients * k // looks for k in range(1, looks + 1)], "type1": level}
    design |= {"subgroups": ["x > 0.25", "x > 0.5", "x > 0.75"], "futility": 1, "dropout": dropout}
    design |= {"accrual_rate": 20, "outcome_delay": 2} if looks > 1 else {}
    method = {"method": "fk", "splines": ["x", "b"], "prognostic_only": ["b"], "candidate_knots": 3}
    return fkjax.Study(
        population={
            "biomarkers": {"x": {"distribution": "uniform", "lower": 0, "upper": 1}, "b": NORMAL}
        },
        outcome=outcome
        | {"family": family, "lower_is_better": False, "visits": {"y1": 0.5, "y2": 0.8}},
        design=design,
        scenarios=scenarios | {"it works": {"effect": effect}},
        methods={"fk": method},
    )


def certified(study, scenario, trials):
    """The share of trials with any claim. With several looks, enrichment chases the boundary."""
    run = menus.greedy if len(study.design.looks) > 1 else menus.plain
    return run(study, scenario, "fk", trials)["certifies"].mean()


def completers(family):
    """Wrong: it leaves out those who lack their outcome."""
    return mock.patch.dict(FAMILIES, {family: _COMPLETERS[family]})


def _completers_of(family):
    class Completers(type(family.contrast)):
        def completed(self, patients, covariates, plain):
            return patients.observed

    return replace(family, contrast=Completers())


_COMPLETERS = {name: _completers_of(FAMILIES[name]) for name in OUTCOMES}
