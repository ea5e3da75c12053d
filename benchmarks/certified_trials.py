"""What `fit --certify` finds in real trials, and how often it finds anything with arms shuffled.

The argument is a folder with the trials' files. A shuffle needs the test alone, and no posterior.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fkjax
from fkjax.analyses.posterior import fit_of
from fkjax.model.spec import Model
from fkjax.monitoring.single import own_test
from fkjax.runtime.compiler import on_host
from fkjax.trial.design import efficacy_test
from fkjax.trial.efficacy.base import StageData
from fkjax.trial.inputs import Analyst
from fkjax.trial.look import Plan

SHUFFLES = 400
BAD_EVENT = {"family": "binary", "lower_is_better": True}
TIMES = {"family": "survival", "outcome": "time", "event": "event"}
TRIALS: dict[str, dict[str, Any]] = {
    "actg175": {"outcome": "cd420", "treatment": "treat", "splines": ["cd40", "age"]},
    "opt": {"outcome": "V5.PD.avg", "treatment": "Group", "treated": "T", "lower_is_better": True}
    | {"splines": ["BL.PD.avg", "Age"]},
    "nsw": {"outcome": "re78", "treatment": "treat", "splines": ["age", "educ"]},
    "star": {"outcome": "mathk", "treatment": "stark", "treated": "small", "control": "regular"}
    | {"splines": ["birth", "experiencek"]},
    "indo": BAD_EVENT | {"outcome": "pancreatitis", "splines": ["age", "risk"]},
    "colon": TIMES | {"splines": ["age", "nodes"]},
    "prostate": TIMES | {"splines": ["age", "weight"]},
    "ist": BAD_EVENT | {"outcome": "dead_or_dependent", "splines": ["age", "sbp"]},
}


def shuffled(model: Model, data: Any) -> float:
    """The share of shuffles that certify anyone."""
    test = own_test(model, data, efficacy_test(fkjax.Design(looks=[100])))
    plan = Plan.of(data.coding.analyst(model), test, 0).stage
    patients, opening = data.snapshot(), test.opening(data.coding.family)
    basis = on_host(Analyst.target)(plan.analyst, patients.now).basis
    arm, seen = np.array(patients.now.arm), np.asarray(patients.now.used, bool)
    rng, wins = np.random.default_rng(0), 0
    for _ in range(SHUFFLES):
        arm[seen] = rng.permutation(arm[seen])
        own = patients._replace(now=patients.now._replace(arm=arm.copy()))
        tested = test.step_in_full(plan, StageData(None, opening, own, basis))
        wins += bool(np.any(tested.carried["bound"] > 0))
    return wins / SHUFFLES


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for name, settings in TRIALS.items():
        path = Path(sys.argv[1], f"{name}.csv")
        found = fkjax.fit(path, **{"treatment": "arm"} | settings, certify=True)
        print(f"{name}: {found.summary().splitlines()[0]}", flush=True)
        print(f"  Shuffled: {shuffled(found.model, fit_of(found).data):.4f}", flush=True)
