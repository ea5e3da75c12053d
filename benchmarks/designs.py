"""Three all-comers group-sequential designs, beside rpact's analytic figures.

They are those of rpact's vignette on binary endpoints, and of the PSIAIMS CAMIS comparison.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import fkjax
from fkjax.validation.designs import all_comers, survival, survival_b

TRIALS = 5000
LOOKS, BOUNDS, FUTILE = np.array([133, 200, 266]), np.array([2.863, 2.337, 2.024]), [0, 0.5]


def rates(**design: Any) -> fkjax.Study:
    outcome = {"family": "binary", "baseline": "logit(0.6)"}
    return all_comers(
        outcome, "logit(0.4) - logit(0.6)", looks=LOOKS, futility=stats.norm.sf(FUTILE), **design
    )


def classical_errors() -> list[float]:
    """What O'Brien and Fleming's own boundaries spend."""
    correlation = np.sqrt(np.minimum.outer(LOOKS, LOOKS) / np.maximum.outer(LOOKS, LOOKS))
    staying = (stats.multivariate_normal(cov=correlation[:k, :k]).cdf(BOUNDS[:k]) for k in (1, 2))
    return [*(float(1 - each) for each in staying), 0.025]


def plain_exact_test(trials: int = 200_000) -> tuple[np.ndarray, float]:
    """The rates design with Fisher's test at each stage: cumulative power, and expected size."""
    rng, sizes = np.random.default_rng(0), np.diff(LOOKS, prepend=0)
    treated = np.diff(LOOKS // 2, prepend=0)
    a, b = rng.binomial(treated, 0.4, (trials, 3)), rng.binomial(sizes - treated, 0.6, (trials, 3))
    grid = stats.hypergeom.cdf(
        np.arange(134)[:, None, None], sizes, np.arange(134)[:, None], treated
    )
    stage = np.maximum(stats.norm.isf(grid[a, a + b, np.arange(3)]), -4)
    z = np.cumsum(stage * np.sqrt(sizes), axis=1) / np.sqrt(LOOKS)
    gap = b.cumsum(axis=1) / (LOOKS - LOOKS // 2) - a.cumsum(axis=1) / (LOOKS // 2)
    ended = (z >= BOUNDS) | (gap * np.sqrt(LOOKS) < [*FUTILE, np.inf])
    last = ended.argmax(axis=1)
    won = (z >= BOUNDS)[np.arange(trials), last]
    return np.cumsum([np.mean(won & (last == k)) for k in range(3)]), LOOKS[last].mean()


def designs() -> Iterator[tuple[str, fkjax.Study, str]]:
    reference = "0.296, 0.700, 0.900; 198.3 patients"
    yield "rates, posterior", rates(test="posterior", efficacy=stats.norm.cdf(BOUNDS)), reference
    yield "rates, randomisation", rates(type1=0.025, spending=classical_errors()), reference
    first = survival(36, 0.65, 395, looks=[131, 175, 219], futility=1, dropout_rate=0.001)
    yield "survival A", first, "0.290, 0.608, 0.820; 179.4 events, 53.1 months"
    yield "survival B", survival_b(), "0.767, 0.950; 189.2 events, 27.3 months"


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    power, size = plain_exact_test()
    print(f"rates, a plain simulation of Fisher's test: {power.round(3)}; {size:.1f} patients")
    for name, design, reference in designs():
        # A threshold of 0.998 leaves only three of the default draws beyond it.
        draws = 10_000 if design.design.test == "posterior" else 250
        run = fkjax.simulate(design, trials=TRIALS, draws=draws)
        power = run.stopping.query("reason == 'efficacy'")["share"].cumsum().round(3).tolist()
        means = run.summary[["expected_n", "expected_events", "duration"]].iloc[0].round(1)
        print(f"{name}: {power}; {means.to_dict()} (rpact: {reference})", flush=True)
