"""Outcomes that are skewed, unevenly noisy, drifting, or real."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import InputError
from fkjax.study.world import World
from tests.examples import STUDY, Z, simulate

SCENARIOS = {
    "uneven": {"effect": "0", "sd": "(1 + x) * (1 + treated)"},
    "skewed": {"effect": "0", "noise": {"distribution": "gamma", "shape": 4}, "drift": 5},
    "wild": {"effect": "0", "noise": "cauchy"},
}
SHAPED = STUDY.replace(outcome={"sd": 1}, scenarios=SCENARIOS).vary("all", looks=[500])


def patients(study, scenario, trials=4):
    run = simulate(study, methods="all", scenarios=scenario, trials=1)
    replays = (fkjax.replay(run, scenario=scenario, method="all", trial=n) for n in range(trials))
    return pd.concat(replay.data() for replay in replays)


@pytest.mark.parametrize(
    ("scenario", "standardise", "law"),
    [
        ("uneven", lambda d: d["y"] / (1 + d["x"]) / (1 + (d["arm"] == "drug")), stats.norm()),
        ("skewed", lambda d: d["y"] - 5 * d.index / 499, stats.gamma(4, -2, 0.5)),
        ("wild", lambda d: d["y"], stats.cauchy()),
    ],
)
def test_noise_has_the_stated_law(scenario, standardise, law):
    assert stats.kstest(standardise(patients(SHAPED, scenario)), law.cdf).pvalue > stats.norm.sf(Z)


def test_pilot_patients_keep_their_own_outcomes(tmp_path):
    rng = np.random.default_rng(0)
    pilot = pd.DataFrame({"x": rng.random(40), "score": rng.lognormal(size=40)})
    pilot.assign(score=pilot["score"].drop(0)).to_csv(tmp_path / "pilot.csv", index=False)
    study = fkjax.Study(
        population={"pilot": {"data": tmp_path / "pilot.csv", "continuous": ["x"]}},
        outcome={"pilot_column": "score"},
        design={"looks": [300]},
        scenarios={"step": {"effect": "2 * (x > 0.5)"}},
        methods={"all": {"method": "all-comers"}},
    )
    with pytest.warns(fkjax.FkjaxWarning, match="1 rows without a value"):
        data = patients(study, "step", 1)
    own = np.interp(data["x"], *pilot.sort_values("x").to_numpy().T)
    np.testing.assert_allclose(data["outcome"], own + 2 * data["treatment"] * (data["x"] > 0.5))
    assert data["x"].nunique() == 39


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ({}, "'sd' is missing"),
        ({"sd": 0}, "greater than 0"),
        ({"sd": "x - 0.5"}, "sd of scenario 'null' is negative at x ="),
        ({"sd": "age"}, "outcome.sd: unknown biomarker 'age'"),
        ({"sd": "cdf(treated)"}, "cdf takes the name of a biomarker"),
        ({"sd": 1, "baseline": "treated"}, "unknown biomarker 'treated'"),
        ({"sd": 1, "noise": "skew"}, "noise.distribution: should be 'normal'"),
        ({"sd": 1, "noise": {"distribution": "cauchy", "df": 3}}, "cauchy noise has no df"),
        ({"pilot_column": "y"}, "needs a pilot cohort"),
    ],
)
def test_mistakes(outcome, message):
    with pytest.raises(InputError, match=message):
        World(STUDY.replace(outcome=outcome)).check()


def test_cos_tanh_and_pi():
    world = World(STUDY.replace(scenarios={"wave": {"effect": "cos(pi * x) + tanh(x)"}}))
    x = world.outside[:, 0]
    np.testing.assert_allclose(world.known("wave").effect, np.cos(np.pi * x) + np.tanh(x))
