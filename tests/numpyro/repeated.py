"""Trials with repeated visits, and models for them."""

import warnings
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist

import fkjax
from fkjax import FkjaxWarning
from fkjax.data.reader import Request
from fkjax.numpyro import columns
from fkjax.posterior.record import key_of
from fkjax.trial.efficacy.arrangements import single_look_p
from tests.examples import ROLES

MODEL = {"splines": ["x"], "candidate_knots": 3}


def visits(rng, patients=60, most=6, effect=0.0, correlation=0.7):
    """Patients with a high `x` have more visits. The rows are in no order."""
    x, arm, own = rng.random(patients), rng.integers(2, size=patients), rng.normal(size=patients)
    who = rng.permutation(
        np.repeat(
            np.arange(patients), np.ceil(most * (1 + x.argsort().argsort()) / patients).astype(int)
        )
    )
    noise = correlation**0.5 * own[who] + (1 - correlation) ** 0.5 * rng.normal(size=len(who))
    y = (x + effect * arm * (x > 0.5))[who] + noise
    return pd.DataFrame({"subject": [f"P{k}" for k in who], "x": x[who], "arm": arm[who], "y": y})


def centred(terms, y):
    """The manual's recipe."""
    spread, sigma = (numpyro.sample(name, dist.HalfNormal(2)) for name in ("spread", "sigma"))
    level = numpyro.sample("level", dist.Normal(terms.sample(by_patient=True), spread))
    numpyro.sample("y", dist.Normal(level[terms.patient], sigma), obs=y)


def added(terms, patient, y):
    """The same model, with each random effect added to the terms of its rows."""
    spread, sigma = (numpyro.sample(name, dist.HalfNormal(2)) for name in ("spread", "sigma"))
    scores = numpyro.sample("scores", dist.Normal(jnp.zeros(patient.max() + 1)))
    numpyro.sample("y", dist.Normal(terms.sample() + spread * scores[patient], sigma), obs=y)


@mock.patch("fkjax.trial.efficacy.arrangements._FIRST", 2)  # blocks of arrangements
def level(count, by_patient):
    """At 0.025, of the p-value that a posterior of such terms has."""
    rng, wins, request = np.random.default_rng(24), 0, Request(**ROLES, id=["subject"] * by_patient)
    model = fkjax.Model(**MODEL)
    for number in range(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FkjaxWarning)
            data = columns.read_trial(visits(rng), model, request)[0]
        wins += single_look_p(key_of(number, 1), data.coding.analyst(model), data.patients) <= 0.025
    return wins / count
