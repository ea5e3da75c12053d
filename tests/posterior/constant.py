"""Trials whose effect is large and the same for everyone, on the family's own scale."""

import numpy as np

import fkjax
from fkjax.data.record import Coding, Data
from fkjax.families.family import family_named
from fkjax.posterior.heterogeneity import heterogeneity
from tests.examples import MODEL

# The family, the strength of the baseline, and the share who are treated.
NULLS = {
    "lognormal noise": ("gaussian", 0, 0.5),
    "lognormal noise, SDs 1 and 2, 2:1": ("gaussian", 0, 2 / 3),
    "a strong baseline": ("gaussian", 6, 0.5),
    "an odds ratio of 4.5": ("binary", 0, 0.5),
    "the same, with a strong baseline": ("binary", 3, 0.5),
    "a hazard ratio of 0.22": ("survival", 0, 0.5),
    "the same, with a strong baseline and 2:1": ("survival", 2.5, 2 / 3),
}


def null_trial(name, rng, n=300):
    family, strength, share = NULLS[name]
    x, z, arm = rng.random(n), rng.integers(2, size=n), (rng.random(n) < share) * 1.0
    baseline, event = strength * (np.sin(3 * x) + x + z / 2 - 1.4), None
    if family == "gaussian":
        noise = rng.normal(size=n) if strength else (rng.lognormal(size=n) - np.exp(0.5)) / 2.16
        y = baseline + strength * (x > 0.8) + 3 * arm + noise * (1 + arm * ("SDs" in name))
    elif family == "binary":
        y = (rng.logistic(size=n) < baseline - 1 + 1.5 * arm) * 1.0
    else:
        time, end = rng.exponential(np.exp(1.5 * arm - baseline)), rng.uniform(1, 6, n)
        y, event = np.minimum(time, end), time <= end
    return data_of(np.column_stack([x, z]), arm, y, family, event)


def data_of(x, arm, y, family="gaussian", event=None):
    coding = Coding("y", "arm", family=family_named(family))
    return Data(coding, x, arm, coding.family.outcome_of(y, event), np.arange(len(y)), x[:0])


def p_values(trials, model=MODEL, flips=399):
    """For each data set of one family: overall, and then for each variable."""
    analyst, found = None, []
    for seed, data in enumerate(trials):
        analyst = analyst or data.coding.analyst(fkjax.Model(**model))
        result = heterogeneity(analyst, data, seed, flips)
        found.append([result.overall, *result.by_variable.values()])
    return np.array(found)


def level(name, count, flips=399):
    rng = np.random.default_rng(2024)
    return np.mean(
        p_values((null_trial(name, rng) for _ in range(count)), flips=flips)[:, 0] <= 0.05
    )
