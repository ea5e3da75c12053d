"""The test of efficacy, and whole simulated trials, against known answers."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

from fkjax.analyses.fit import fit
from fkjax.runs.simulation import Simulation
from fkjax.study.spec import Study
from fkjax.trial.design import Design, efficacy_test
from fkjax.trial.efficacy.joint_boundaries import joint_boundaries
from fkjax.validation.comparison import Comparison, Z, binomial_error

Simulate = Callable[..., Simulation]

_BOUNDARIES = {
    ("obrien-fleming", (300, 500)): [2.6686, 1.9810],
    ("pocock", (300, 500)): [2.1035, 2.2305],
    ("obrien-fleming", (100, 200, 300)): [3.7103, 2.5114, 1.9930],
    ("pocock", (100, 200, 300)): [2.2794, 2.2949, 2.2959],
    ("pocock", (300,)): [1.95996],
}
_UNIFORM = {"biomarkers": {"x": {"distribution": "uniform", "lower": 0, "upper": 1}}}
_APPROXIMATION = 0.02  # allowed between an exact test's power and an analytic one


def lan_demets() -> Iterator[Comparison]:
    for (spending, looks), right in _BOUNDARIES.items():
        design = Design(looks=looks, test="randomisation", type1=0.025, spending=spending)
        for look, expected, z in zip(looks, right, efficacy_test(design).boundaries, strict=True):
            yield Comparison(f"{spending}, looks {list(looks)}: z at {look}", expected, z, 1e-4)


def joint_spending() -> Iterator[Comparison]:
    shares, information = np.array([[1, 0.4], [0.4, 0.4]]), (0.5, 1.0)
    found = joint_boundaries(shares, np.ones(2), information, (0.0015253, 0.025))
    for look, (right, z) in enumerate(zip((3.157, 2.199), found[:, 1], strict=True), start=1):
        yield Comparison(f"Everyone and 40% of them: z at look {look}", right, z, 0.01)


def tiny_trials() -> Iterator[Comparison]:
    """Without biomarkers or outliers, the statistic ranks arrangements as their treated sums do."""

    def p_value(y: Any, treated: list[int]) -> float:
        data = {"y": y, "arm": np.isin(np.arange(len(y)), treated).astype(int)}
        return float(fit(data, outcome="y", treatment="arm", method="all-comers").p_value or 0)

    y, treated = np.linspace(0, 1, 12), [2, 5, 7, 9, 10, 11]
    sums = np.array([y[list(each)].sum() for each in itertools.combinations(range(12), 6)])
    right = float(np.mean(sums >= y[treated].sum() - 1e-9))
    yield Comparison("p-value of 12 patients, by listing", right, p_value(y, treated), 1e-9)
    tied = [1, 1, 1, 1, 1, 0, 0, 1, 1, 0, 0, 0, 0, 0]
    right = stats.fisher_exact([[5, 2], [2, 5]], alternative="greater").pvalue
    yield Comparison("p-value with ties, by Fisher's test", right, p_value(tied, [*range(7)]), 1e-9)


def level(simulate: Simulate, trials: int = 10_000) -> Iterator[Comparison]:
    row = simulate(_hard_null(), trials=trials).summary.iloc[0]
    error = Z * binomial_error(0.05, trials)
    yield Comparison(f"Type I error of {trials:,} trials", 0.05, row["power"], error)
    yield Comparison("Some of them enrich", 1, row["enrichment"] > 0, 0)
    yield Comparison("Trials that failed", 0, row["failed"], 0)


def reference_power(simulate: Simulate, trials: int = 4000) -> Iterator[Comparison]:
    run = simulate(survival_b(), trials=trials)
    powers = run.stopping.query("reason == 'efficacy'")["share"].cumsum()
    for look, (right, power) in enumerate(zip((0.767, 0.950), powers, strict=True), start=1):
        allowed = _APPROXIMATION + Z * binomial_error(right, trials)
        yield Comparison(f"Power by look {look}, of {trials:,} trials", right, power, allowed)
    row = run.summary.iloc[0]
    for name, title, right in (("expected_events", "events", 189.2), ("duration", "months", 27.3)):
        allowed = _APPROXIMATION * right + Z * row[f"{name}_se"]
        yield Comparison(f"Expected {title}", right, row[name], allowed)


def workers_agree(simulate: Simulate, trials: int = 512) -> Iterator[Comparison]:
    one, two = (simulate(_hard_null(), trials=trials, device="cpu", workers=n) for n in (1, 2))
    differing = len(one.trials.compare(two.trials))
    yield Comparison(f"Trials of {trials} that differ in any figure", 0, differing, 0)


def all_comers(outcome: dict[str, Any], effect: str, **design: Any) -> Study:
    """The prior is flat, so a posterior probability stands for a z."""
    return Study.model_validate(
        {
            "population": _UNIFORM,
            "outcome": outcome | {"lower_is_better": True},
            "design": {"block_size": 2, "test": "randomisation"} | design,
            "scenarios": {"planned": {"effect": effect}},
            "methods": {
                "all": {"method": "all-comers", "prognostic_scale": 10, "predictive_scale": 10}
            },
        }
    )


def survival(median: float, ratio: float, patients: int, **design: Any) -> Study:
    design |= {"type1": 0.0125, "patients": patients, "accrual_rate": patients / 24}
    return all_comers({"family": "survival", "median": median}, f"log({ratio})", **design)


def survival_b() -> Study:
    lost, futility = -np.log(0.8) / 12, stats.norm.sf(0.743)
    return survival(9.4, 0.6, 397, looks=[176, 234], futility=futility, dropout_rate=lost)


def _hard_null() -> Study:
    outcome = {"sd": "0.2 + 3 * x^2", "noise": "lognormal", "baseline": "3 * sin(9 * x)"}
    design = {"looks": [60, 120], "test": "randomisation", "spending": "pocock", "futility": 1}
    return Study.model_validate(
        {
            "population": _UNIFORM,
            "outcome": outcome,
            "design": design | {"alpha": 0.4, "type1": 0.05},
            "scenarios": {"null": {"effect": "0"}},
            "methods": {"cutoff": {"cutoffs": {"x": 0.7}}},
        }
    )
