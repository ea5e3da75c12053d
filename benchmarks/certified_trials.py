"""What `fit --certify` finds in real trials, and how often it finds anything with arms shuffled.

The argument is a folder with the trials' files. A shuffle needs the test alone, and no posterior.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fkjax
from fkjax.compiler import alone
from fkjax.model.spec import Model
from fkjax.posterior.decision import own_test
from fkjax.posterior.posterior import fit_of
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
    test = own_test(model, data, fkjax.Design(looks=[100], test="subgroups"))
    analyst, rules, _, given, *_ = Plan.of(data.coding.analyst(model), test, 0, ())
    patients, opening = data.snapshot(), test.opening(analyst.family)
    basis = alone(analyst.family.target, (analyst.layout, analyst.prior), patients.now).basis
    arm, seen = np.array(patients.now.arm), np.asarray(patients.now.used, bool)
    rng, wins = np.random.default_rng(0), 0
    for _ in range(SHUFFLES):
        arm[seen] = rng.permutation(arm[seen])
        own = patients._replace(now=patients.now._replace(arm=arm.copy()))
        tested = test.step_in_full((analyst, rules, *given), None, opening, own, basis)
        wins += bool(np.any(tested.carried["bound"] > 0))
    return wins / SHUFFLES


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for name, settings in TRIALS.items():
        path = Path(sys.argv[1], f"{name}.csv")
        found = fkjax.fit(path, **{"treatment": "arm"} | settings, certify=True)
        print(f"{name}: {found.summary().splitlines()[0]}", flush=True)
        print(f"  Shuffled: {shuffled(found.model, fit_of(found).data):.4f}", flush=True)
