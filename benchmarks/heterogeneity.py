"""The test of heterogeneity: its level, and its power beside a test of linear interactions.

Each p-value rests on 999 flips, or 499 among many biomarkers. The linear test is the F test of the
arm's products with all three variables, in a model that has their main effects. Among 30, each
product is tested alone beside all the main effects, with Bonferroni's allowance. Name any of
`nulls`, `osa` and `many` to run only those parts.
"""

import sys

import numpy as np
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from benchmarks.trials import data_set, world
from fkjax.data.record import Data
from tests.posterior import constant, crowd

TRIALS, FLIPS = 3000, 999
MODEL = {"splines": ["hb", "dhr", "hb*dhr"]}


def linear_p(x: np.ndarray, arm: np.ndarray, y: np.ndarray) -> float:
    main = np.column_stack([np.ones(len(y)), x, x.prod(axis=1)])
    full = sm.OLS(y, np.column_stack([main, arm[:, None] * main])).fit()
    return float(full.compare_f_test(sm.OLS(y, np.column_stack([main, arm])).fit())[1])


def linear_ps(data: Data) -> np.ndarray:
    """Wald's test for each biomarker, by Bonferroni. Their regressions are fitted together."""
    main, y = np.column_stack([np.ones(len(data.x)), data.arm, data.x]), data.outcome
    designs = np.array([np.vstack([main.T, data.arm * x]) for x in data.x.T], np.float32)
    coef, df = np.zeros(designs.shape[:2], np.float32), len(y) - designs.shape[1]
    binary = not data.coding.family.likelihood.quadratic
    if binary:
        coef[:, :-1] = sm.Logit(y, main).fit(disp=False).params
    for _ in range(3 if binary else 1):
        mean = (coef[:, None] @ designs)[:, 0]
        mean, weights = (
            (expit(mean), expit(mean) * expit(-mean)) if binary else (mean, 1 + 0 * mean)
        )
        covariance = np.linalg.inv(designs * weights[:, None] @ designs.transpose(0, 2, 1))
        coef += (covariance @ (designs @ (y - mean).astype(np.float32)[..., None]))[..., 0]
    squares = coef[:, -1] ** 2 / covariance[:, -1, -1]
    if binary:
        return len(coef) * stats.chi2.sf(squares, 1)
    noise = np.sum((y - (coef[:, None] @ designs)[:, 0]) ** 2, axis=1) / df
    return len(coef) * stats.f.sf(squares / noise, 1, df)


def nulls() -> None:
    for name in constant.NULLS:
        print(f"{name}: {constant.level(name, TRIALS, FLIPS):.4f}", flush=True)


def osa() -> None:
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


def many() -> None:
    """A tie for first place does not count."""
    cases = [(family, "none", "plain", 0.2, 2000) for family in ("gaussian", "binary", "survival")]
    cases += [
        (family, shape, "plain", 0.2, 1000)
        for family in ("gaussian", "binary")
        for shape in ("line", "step", "window")
    ]
    cases += [
        ("binary", "none", "curved", 1.5, 1000),
        ("binary", "none", "rare", 0.2, 1000),
        ("survival", "none", "spread", 0.2, 3000),
        ("gaussian", "none", "unequal", 0.2, 2000),
        ("gaussian", "line", "crossing", 0.2, 1000),
        ("binary", "line", "crossing", 0.2, 1000),
    ]
    for k, (family, shape, baseline, effect, count) in enumerate(cases):
        rng = np.random.default_rng((2025, k))
        trials = [crowd.trial(family, shape, rng, baseline, effect) for _ in range(count)]
        ours = constant.p_values(trials, crowd.MODEL, FLIPS // 2)
        found = {"fkjax": (ours[:, 0], ours[:, 1:])}
        if family != "survival" and baseline in ("plain", "crossing"):
            linear = np.array([linear_ps(each) for each in trials])
            found["linear"] = linear.min(axis=1), linear
        for test, (overall, each) in found.items():
            rates = ", ".join(f"{np.mean(overall <= level):.3f}" for level in (0.05, 0.1, 0.2))
            first = np.mean(each[:, 0] < each[:, 1:].min(axis=1))
            print(
                f"{family}, {shape}, {baseline} baseline, {count} trials, {test}: rejects {rates} "
                f"at 0.05, 0.1, 0.2; u1 first {first:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"nulls": nulls, "osa": osa, "many": many}
    for part in sys.argv[1:] or parts:
        parts[part]()
