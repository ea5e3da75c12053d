"""Trials with 30 biomarkers, of which two are prognostic and the first may be predictive."""

import numpy as np
from scipy.special import ndtr

from tests.posterior.constant import data_of

MODEL = {"splines": [f"u{k + 1}" for k in range(30)]}
SHAPES = {
    "none": lambda u: 0 * u,
    "line": lambda u: 1.7 * (u - 0.5),
    "step": lambda u: u > 0.5,
    "window": lambda u: abs(u - 0.5) < 0.25,
}
BASELINES = {
    "plain": lambda u: u[:, 0] + (u[:, 1] > 0.5) - 1,
    "curved": lambda u: 3 * (np.sin(3 * u[:, 0]) + u[:, 0] + (u[:, 1] > 0.5) / 2 - 1.4) - 1,
    "crossing": lambda u: u[:, 2] + (u[:, 1] > 0.5) - 1,
    "rare": lambda u: u[:, 0] + (u[:, 1] > 0.5) - 3.5,
    "unequal": lambda u: 0 * u[:, 0],
    "spread": lambda u: (u - 0.5) @ np.resize([0.6, -0.6], u.shape[1]),
}


def trial(family, shape, rng, baseline="plain", effect=0.2, n=500, biomarkers=30):
    """The biomarkers are uniform, with a latent correlation of 0.19.

    With the baseline `crossing`, the first has no slope in the pooled arms. With `unequal`, none
    has, and the treated's noise has three times the SD.
    """
    u = ndtr(0.19**0.5 * rng.normal(size=(n, 1)) + 0.81**0.5 * rng.normal(size=(n, biomarkers)))
    arm, size = rng.integers(2, size=n) * 1.0, 1.3 if family == "binary" else 0.6
    varying = (arm - (baseline == "crossing") / 2) * size * SHAPES[shape](u[:, 0])
    predictor = BASELINES[baseline](u) + arm * effect + varying
    if family == "gaussian":
        return data_of(
            u, arm, predictor + rng.normal(size=n) * 3 ** (arm * (baseline == "unequal"))
        )
    if family == "binary":
        return data_of(u, arm, (rng.logistic(size=n) < predictor) * 1.0, family)
    time, end = rng.exponential(np.exp(-predictor)), rng.uniform(0.5, 2, n)
    return data_of(u, arm, np.minimum(time, end), family, time <= end)
