"""Trials of counts and of ordered levels: their reference designs, and nulls that try the level."""

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

import fkjax
from tests.families import functions

SHARES = [0.10, 0.15, 0.20, 0.25, 0.20, 0.10]
UNIFORM = {"distribution": "uniform", "lower": 0, "upper": 1}
POPULATION = {"biomarkers": {"x": UNIFORM, "b": {"distribution": "normal", "mean": 0, "sd": 1}}}
COUNTS = {"family": "count", "baseline": "log(1.4)", "dispersion": 0.5, "lower_is_better": True}
LEVELS = {"family": "ordinal", "probabilities": SHARES, "lower_is_better": True}


def dispersed(predictor, patients, y=None):
    shape = jnp.where(patients["treated"] == 1, 1 / 3, 3)
    numpyro.sample("y", dist.NegativeBinomial2(jnp.exp(predictor), shape), obs=y)


# The outcome, the effect, the patients, and the power by rpact 4.4 or by Whitehead's formula.
REFERENCES = [
    (COUNTS, "log(1.05 / 1.4)", 506, 0.80),
    (COUNTS, "log(1.05 / 1.4)", 678, 0.90),
    (LEVELS, "-log(1.6)", 442, 0.80),
    (LEVELS, "-log(1.6)", 592, 0.90),
]
# Changes to the outcome, and to the design.
NULLS = {
    "counts": (COUNTS, {}),
    "counts, with a prognostic marker": (COUNTS | {"baseline": "2 * x - 1 + 0.4 * b"}, {}),
    "counts, as the treated leave early": (
        COUNTS | {"baseline": "0.3 + 0.5 * b", "leaving": "treated * (3 + b)"},
        {"dropout": 0.3},
    ),
    "rare counts, under 2:1": (COUNTS | {"baseline": "log(0.2)"}, {"allocation": 2}),
    "rare good counts, under 1:2": (
        COUNTS | {"baseline": "log(0.2)", "lower_is_better": False},
        {"allocation": 0.5},
    ),
    "counts, with a dispersion of 3": (COUNTS | {"dispersion": 3}, {}),
    "the same, under 1:2": (COUNTS | {"dispersion": 3}, {"allocation": 0.5}),
    "counts, far more dispersed in the treated": (
        {"family": "count", "baseline": "1", "lower_is_better": True, "model": dispersed},
        {},
    ),
    "counts, at a margin": (COUNTS, {"efficacy_margin": -0.262}),
    "levels": (LEVELS | {"baseline": "x - 0.5 + 0.8 * b"}, {}),
    "utilities, as the treated who do badly leave": (
        LEVELS
        | {"utilities": [1, 0.9, 0.75, 0.35, 0, 0], "visits": {"early": 0.7}, "baseline": "0.5 * b"}
        | {"leaving": "-3 * treated * (last - 0.5)"},
        {"dropout": 0.2},
    ),
}


def reference(outcome, effect, patients):
    design = {"looks": [patients], "block_size": 2}
    return fkjax.Study(
        population={"biomarkers": {"x": UNIFORM}},
        outcome=outcome,
        design=design,
        scenarios={"works": {"effect": effect}},
        methods={"plain": {"method": "all-comers"}},
    )


def enriching(outcome, changes=None, patients=400, **model):
    """Two looks, and a menu of five."""
    design = {"looks": [patients // 2, patients], "futility": 1, "alpha": 0.4} | (changes or {})
    design["subgroups"] = ["x > 0.25", "x > 0.5", "x > 0.75", "x < 0.5"]
    method = {"method": "fk", "splines": ["x", "b"], "prognostic_only": ["b"], "candidate_knots": 3}
    return fkjax.Study(
        population=POPULATION,
        outcome=outcome,
        design=design,
        scenarios={"null": {"effect": repr(0.0 - design.get("efficacy_margin", 0))}},
        methods={"fk": method | model},
    )


def poisson(predictor, patients, y=None):
    numpyro.sample("y", dist.Poisson(jnp.exp(predictor) * patients["exposure"]), obs=y)


def misspecified(changes=None, **model):
    """Counts with many zeros and a long tail, analysed as if they were Poisson's."""
    made = numpyro.handlers.condition(functions.inflated, {"never": 0.4, "shape": 0.8})
    outcome = {"family": "count", "baseline": "1 + 0.3 * b", "lower_is_better": True, "model": made}
    return enriching(outcome, changes, likelihood=poisson, **model)
