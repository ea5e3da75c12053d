"""The test of heterogeneity: its level, and its power beside a test of linear interactions.

Each p-value rests on 999 flips. The linear test is the F test of the arm's products with all three
variables, in a model that has their main effects.
"""

import numpy as np
import statsmodels.api as sm

from benchmarks.trials import data_set, world
from tests.posterior import constant

TRIALS, FLIPS = 5000, 999
MODEL = {"splines": ["hb", "dhr", "hb*dhr"]}


def linear_p(x: np.ndarray, arm: np.ndarray, y: np.ndarray) -> float:
    main = np.column_stack([np.ones(len(y)), x, x.prod(axis=1)])
    full = sm.OLS(y, np.column_stack([main, arm[:, None] * main])).fit()
    return float(full.compare_f_test(sm.OLS(y, np.column_stack([main, arm])).fit())[1])


if __name__ == "__main__":
    for name in constant.NULLS:
        print(f"{name}: {constant.level(name, TRIALS, FLIPS):.4f}", flush=True)
    for name, scenario in world("osa").study.scenarios.items():
        frames = (data_set("osa", name, seed) for seed in range(1000))
        sets = [
            (f[["hb", "dhr"]].to_numpy(), f["treatment"].to_numpy(float), f["outcome"].to_numpy())
            for f in frames
        ]
        ours = constant.p_values((constant.data_of(*each) for each in sets), MODEL, FLIPS)[:, 0]
        linear = np.mean([linear_p(*each) <= 0.05 for each in sets])
        print(
            f"{name}, {scenario.description}: {np.mean(ours <= 0.05):.3f}, linear {linear:.3f}",
            flush=True,
        )
