"""Data sets from the bundled studies, and the true effects in them."""

from functools import cache

import jax
import numpy as np
import pandas as pd

import fkjax
from fkjax.study.world import World


@cache
def world(study: str) -> World:
    return World(fkjax.load_study(study))


def data_set(study: str, scenario: str, seed: int, n: int = 500) -> pd.DataFrame:
    """The biomarkers, `treatment`, `outcome` and the true `effect`."""
    source, names, rng = world(study).source, world(study).names, np.random.default_rng(seed)
    with jax.enable_x64(True):
        x = np.asarray(source.draw(rng.normal(size=(n, len(names)))))  # type: ignore[arg-type]
    baseline, effect, sd = world(study).evaluate(scenario, x)
    arm = rng.integers(2, size=n)
    outcome = baseline + arm * effect + sd * rng.normal(size=n)
    return pd.DataFrame(x, columns=list(names)).assign(
        treatment=arm, outcome=outcome, effect=effect
    )


def data_sets(study: str, count: int, n: int = 500) -> list[pd.DataFrame]:
    """From each scenario in turn."""
    scenarios = list(world(study).study.scenarios)
    return [data_set(study, scenarios[i % len(scenarios)], i, n) for i in range(count)]
