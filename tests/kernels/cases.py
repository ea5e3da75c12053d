"""Small trials whose posteriors can be enumerated. Those of one model compile to one program."""

from functools import cache

import numpy as np
import pandas as pd

from tests import oracle

# Two splines beside a prognostic-only binary, with few enough candidates to be tabulated.
MIXED = {
    "splines": ("x", "w"),
    "binaries": ("z",),
    "prognostic_only": ("z",),
    "degree": 2,
    "candidate_knots": 3,
    "knot_rate": 1.5,
    "term_rate": 4.0,
    "coef_variance": 2.0,
    "noise_shape": 3.0,
    "noise_rate": 2.0,
}
# Too many candidates to tabulate.
WALKED = MIXED | {"splines": ("x",), "degree": 1, "candidate_knots": 6, "term_rate": 6.0}
PATIENTS = 40


def trial(name):
    """In the weak and the strong trial, ties cost `w` one of its three candidate knots."""
    rng = np.random.default_rng(0)
    x, other, noise = rng.normal(size=(3, PATIENTS))
    z, trt = rng.integers(2, size=(2, PATIENTS))
    w = np.maximum(other, np.quantile(other, 0.3))
    if name == "weak":
        y = 0.5 * np.abs(x) + 0.5 * trt * w + 0.3 * z + noise
    elif name == "strong":
        y = 3 * np.tanh(2 * x) + 3 * trt * np.abs(x) + 0.3 * noise
    elif name == "collinear":
        w = x + 0.02 * other
        y = 2 * x + 2 * trt * (x > 0) + 0.5 * noise
    else:  # both at once, so sharply that updating one term at a time is slow to converge
        w = x + 0.02 * other
        y = 2 * x + 2 * trt * np.maximum(x - np.median(x), 0) + 0.005 * noise
    return pd.DataFrame({"x": x, "w": w, "z": z, "trt": trt, "y": y})


@cache
def mixed(name):
    """The model and its oracle. The noise prior is vague where it would mask the signal."""
    settings = MIXED if name == "weak" else MIXED | {"noise_shape": 0.01, "noise_rate": 1e-6}
    return settings, oracle.Oracle(settings, trial(name))


@cache
def walked():
    return WALKED, oracle.Oracle(WALKED, trial("weak"))
