"""The small study and data that most tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fkjax
from fkjax.validation.comparison import Z as Z, binomial_error as binomial_error
from tests.families.functions import attacks

DATA = Path(__file__).parent / "data"
TRIALS = Path(__file__).resolve().parents[2] / "shared" / "trials"  # kept beside the repository

MODEL = {"splines": ["x"], "binaries": ["z"], "candidate_knots": 3}
ROLES = {"outcome": "y", "treatment": "arm"}
STUDY = fkjax.Study(
    name="small",
    population={
        "biomarkers": {
            "x": {"distribution": "uniform", "lower": 0, "upper": 1},
            "z": {"distribution": "bernoulli", "probability": 0.4},
        }
    },
    outcome={"sd": 1, "baseline": "x + z", "lower_is_better": False},
    design={"looks": [100, 200, 300], "test": "posterior", "type1": 0.05},
    scenarios={
        "null": {"effect": "0"},
        "flat": {"effect": "0.3", "baseline": "0"},
        "step": {"effect": "1.2 * (x > 0.6) - 0.4"},
        "sharp": {"effect": "where(x > 0.7, 6, -6)"},
        "noisy null": {"effect": "-0.05 * x", "sd": 2},
    },
    methods={
        "bma": MODEL,
        "cutoff": {"cutoffs": {"x": 0.7}},
        "all": {"method": "all-comers", "design": {"looks": [300], "efficacy": 0.975}},
    },
    data=ROLES | {"treated": "drug", "control": "placebo", "levels": {"z": ["M", "F"]}},
)
RANDOMISED = STUDY.replace(design=STUDY.design.replace(test="randomisation"))
CERTIFIED = STUDY.replace(
    design=STUDY.design.replace(test="subgroups", subgroups=["x > 0.4", "x > 0.7"])
)
BINARY = RANDOMISED.replace(
    outcome={"family": "binary", "baseline": "logit(0.3) + z", "lower_is_better": False},
    scenarios={"null": {"effect": "0"}, "step": {"effect": "2.5 * (x > 0.7) - 0.5"}},
)
SURVIVAL = RANDOMISED.replace(
    outcome={"family": "survival", "median": 10, "shape": 1.5, "lower_is_better": True},
    design={
        "looks": [60, 150],
        "patients": 300,
        "accrual_rate": 15,
        "test": "randomisation",
        "type1": 0.05,
        "dropout_rate": 0.01,
    },
    scenarios={
        "null": {"effect": "0"},
        "step": {"effect": "0.2 - 1.4 * (x > 0.7)"},
        "late": {"effect": "log(0.4)", "delay": 5},
    },
    methods={name: STUDY.methods[name] for name in ("bma", "cutoff")},
)
OWN = CERTIFIED.replace(
    outcome={"family": "count", "baseline": "x", "lower_is_better": True, "model": attacks},
    design=CERTIFIED.design.replace(looks=[150, 300], dropout=0.2, alpha=0.3),
    scenarios={"null": {"effect": "0"}, "step": {"effect": "0.1 - 0.9 * (x > 0.7)"}},
    methods={"cutoff": {"cutoffs": {"x": 0.7}, "likelihood": attacks}},
)


def trial(effect=lambda x, z: 2 * (x > 0.5) - 0.5, n=300, seed=0, sd=1.0):
    rng = np.random.default_rng(seed)
    x, z, arm = rng.random(n), rng.integers(2, size=n), rng.integers(2, size=n)
    y = x + z + arm * effect(x, z) + sd * rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": np.array(["M", "F"])[z], "arm": arm, "y": y})


def visits(effect=0.0, n=300, seed=0, leaving=1.0):
    """A baseline and three visits. The treated leave when their last one was low."""
    rng, data = np.random.default_rng((seed, 1)), trial(lambda x, z: 0, n, seed, sd=0)
    noise, stays, level = rng.normal(size=n), np.ones(n, bool), data.pop("y")
    data["y0"] = level + noise
    for share, name in ((0.5, "y1"), (0.8, "y2"), (1, "y")):
        stays &= rng.random(n) >= leaving / (1 + np.exp(2.7 + 1.5 * data["arm"].to_numpy() * noise))
        noise = 0.8 * noise + 0.6 * rng.normal(size=n)
        data[name] = (level + share * effect * data["arm"] + noise).where(stays)
    return data.assign(id=np.arange(n))


def fit(data, **options):
    return fkjax.fit(data, **ROLES | MODEL | options)


def simulate(study=STUDY, **options):
    return fkjax.simulate(study, **{"workers": 1} | options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
