"""Reference designs for forecasts and re-estimation, and ways to try them."""

from unittest import mock

import jax.numpy as jnp
import numpy as np

import fkjax
from fkjax.trial.decision import Action
from fkjax.trial.efficacy.members import TESTS
from fkjax.trial.efficacy.randomisation import Randomisation
from tests.engine.quick_posterior import quick_trials

X = {"biomarkers": {"x": {"distribution": "uniform", "lower": 0, "upper": 1}}}
# By rpact 4.4, from 10,000 trials each: the power and the mean size at each effect.
REESTIMATED = {0: (0.0248, 580), 0.2: (0.581, 479), 0.3: (0.893, 394), 0.4: (0.983, 309)}


def textbook(test, times=1, **design):
    """Two equal stages, and no biomarker. `times` the patients hold the same information."""
    plan = {"looks": [150 * times, 300 * times], "test": test, "type1": 0.025, "futility": 1}
    return fkjax.Study(
        population=X,
        outcome={"sd": times**0.5},
        design=plan | {"block_size": 2} | design,
        scenarios={str(effect): {"effect": effect} for effect in REESTIMATED},
        methods={"all": {"method": "all-comers"}},
    )


def reestimating(test, times=1):
    rule = {"between": [150 * times, 450 * times], "conditional_power": 0.8}
    return textbook(test, times, reestimation=rule)


def everything(family, test, level):
    """A null trial that is eager to enrich, re-estimates, ramps up and often meets a cap."""
    design = {"test": test, "type1": level, "futility": 1, "alpha": 0.4, "spending": "pocock"}
    design |= {"accrual_rate": 20, "accrual_ramp": 4, "max_screened": 640}
    design |= {"subgroups": ["x > 0.4", "x > 0.7", "x < 0.7"]} if test == "subgroups" else {}
    if family == "survival":
        outcome, limits = {"median": 6}, [30, 140]
        design |= {"looks": [60, 120, 180], "patients": 420, "max_duration": 28}
        design |= {"events_in_subgroup": True, "min_follow_up": 0.5, "dropout_rate": 0.01}
    else:
        outcome, limits = {"sd": 1}, [50, 200]
        design |= {"looks": [100, 200, 300], "max_duration": 30, "outcome_delay": 1, "dropout": 0.1}
    return fkjax.Study(
        population=X,
        outcome=outcome | {"family": family, "baseline": "x"},
        design=design | {"reestimation": {"between": limits, "conditional_power": 0.8}},
        scenarios={"null": {"effect": "0"}},
        methods={"cutoff": {"cutoffs": {"x": 0.7}}},
    )


def endings(study, trials):
    """The shares that succeed, enrich, are cut short before the last look, and change a size."""
    record = quick_trials(study, "null", "cutoff", trials)
    reached = np.arange(record["action"].shape[1]) < record["looks"][:, None]
    found = {
        "error": record["action"] == Action.EFFICACY,
        "enriched": record["action"] == Action.ENRICH,
        "capped": record["short"],
        "capped early": record["short"] & (np.arange(reached.shape[1]) < reached.shape[1] - 1),
        "failed": record["action"] == Action.FAILED,
    }
    shares = {name: np.any(each & reached, axis=1).mean() for name, each in found.items()}
    return shares | {"spread of the second stage": record["next_stage"][:, 0].std()}


class Pooled(Randomisation):
    """Wrong: it weighs the stages by the sizes that they came to have."""

    @staticmethod
    def step(plan, data):
        now, before = (jnp.sum(plan.analyst.family.clock.complete(x)) for x in data.patients[:2])
        rules = plan.rules._replace(stage_share=1 - before / now)
        return Randomisation.step(plan._replace(rules=rules), data)


def pooled():
    return mock.patch.dict(TESTS, randomisation=Pooled)


def from_the_prior(family, test, model="cutoff"):
    """Each trial draws every coefficient from the prior that its analysis has."""
    sd = {"gaussian": 0.2, "binary": 0.4, "survival": 0.25}[family]
    hats = [f"max(0, 1 - abs(4 * x - {j}))" for j in range(1, 5)]
    columns = ["1", *(hats if model == "fk" else ["(x > 0.5)"])]
    formulas = {
        part: " + ".join(f"{letter}{j} * {column}" for j, column in enumerate(columns))
        for part, letter in (("baseline", "a"), ("effect", "b"))
    }
    normal = {"distribution": "normal", "mean": 0, "sd": sd}
    parameters = {f"{letter}{j}": normal for letter in "ab" for j in range(len(columns))}
    method = {"cutoffs": {"x": 0.5}}
    if model == "fk":  # with every knot
        method = {"method": "fk", "splines": ["x"], "candidate_knots": 3, "knot_rate": 1000}
    design = {"looks": [200, 500], "test": test, "type1": 0.025, "alpha": 0.2}
    design |= {"futility": 1, "futility_power": 1e-9}
    design |= (
        {"subgroups": ["x > 0.5", "x <= 0.5"]} if (test, model) == ("subgroups", "cutoff") else {}
    )
    outcome = {"gaussian": {"sd": 1}, "binary": {}, "survival": {"median": 8}}[family]
    if family == "survival":
        design |= {"looks": [130, 330], "patients": 500, "accrual_rate": 20}
    return fkjax.Study(
        population=X,
        outcome=outcome | {"family": family},
        design=design,
        scenarios={"prior": formulas | {"parameters": parameters}},
        methods={model: method | {"coef_variance": sd**2}},
    )


def calibration(trials, width=0.1):
    """Near each of three forecasts: their mean, the share that succeeded, and the trials."""
    went_on, found = trials[trials["looks"] > 1], {}
    for level in (0.2, 0.5, 0.8):
        near = went_on[abs(went_on["predictive_power"] - level) < width]
        found[level] = near["predictive_power"].mean(), near["efficacy"].mean(), len(near)
    return found
