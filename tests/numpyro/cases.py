"""One small layout and size of trial, which the tests share so as to compile little."""

import numpy as np
import pandas as pd
from scipy import special, stats

from fkjax import Model
from fkjax.analyses.posterior import fit_of
from fkjax.numpyro import Terms
from tests.kernels.checks import FALSE_ALARM

SETTINGS = {"splines": ("x",), "binaries": ("z",), "candidate_knots": 2, "knot_rate": 1.0}
ROLES = {"outcome": "y", "treatment": "trt"}
AT = pd.DataFrame({"x": [-1.2, 0.0, 0.4, 1.3], "z": [0, 1, 0, 1]})
PATIENTS, CENTRES = 60, 4
BATCHES = 40


def trial(kind="plain", seed=0):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, PATIENTS))
    z, trt = rng.integers(2, size=(2, PATIENTS))
    centre = np.digitize(x + rng.normal(size=PATIENTS), [-1, 0, 1])  # confounded with x
    mean = 0.5 * z + 1.5 * trt * np.abs(x)
    outcomes = {
        "plain": 10 + mean + noise,
        "centres": 10 + mean + np.array([-1.5, 1, -0.5, 1.5])[centre] + 0.7 * noise,
        "arms": 10 + mean + np.where(trt, 1.5, 0.4) * noise,
        "logistic": 1.0 * (stats.norm.cdf(noise) < special.expit(2 * mean - 2)),
    }
    return pd.DataFrame({"x": x, "z": z, "trt": trt, "centre": centre, "y": outcomes[kind]})


def terms_of(data, name="fk", **settings):
    return Terms(Model(**SETTINGS | settings), data, name=name, **ROLES)


def comparisons(posterior, at, answers):
    """Draws, each with the value that it should average to."""
    effect, right, draws = posterior.draws(at=at), answers["effect"], fit_of(posterior).draws
    names, scores = posterior.inclusion().index, (effect - right["mean"]) / right["sd"]
    return {
        "inclusion": (draws.included, [answers["inclusion"][name] for name in names]),
        "knots": (draws.knots.sum(axis=-1), [answers["mean_knots"][name] for name in names]),
        "mean": (scores, 0),
        "sd": (scores**2, 1),
        "prob_benefit": (effect > 0, right["prob_benefit"]),
    }


def disagreements(compared, slack=1e-5):
    """Judged by batch means. `slack` bounds the error of the right answers themselves."""
    limit, found = stats.t.isf(FALSE_ALARM / 2, BATCHES - 1), []
    for name, (values, right) in compared.items():
        means = np.reshape(values, (BATCHES, -1, *values.shape[2:])).mean(axis=1)
        error, right = stats.sem(means), np.array(right)
        if values.dtype == bool:  # batches that all miss a rare event agree, but are not exact
            rare = np.abs(right * (1 - right)) / np.prod(values.shape[:2])
            error = np.maximum(error, np.sqrt(rare))
        assert np.all(error < 0.03), f"{name} mixes too slowly to be judged"
        if not np.all(np.abs(means.mean(axis=0) - right) <= limit * error + slack):
            found.append(name)
    return found
