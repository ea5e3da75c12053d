"""Models at the edges of what can be stated: the smallest, the fixed and the largest."""

import jax
import numpy as np
import pandas as pd
import pytest

from fkjax.errors import InputError
from fkjax.families.family import GAUSSIAN
from fkjax.kernels.sampler import Schedule, build_sampler, initial_state
from fkjax.model.spec import Model, layout_of, prior_of
from tests import oracle
from tests.kernels import cases, chains, checks

PROGRAM = chains.fresh_program(chains.QUICK)
SMALL = {
    "no variables": {},
    "all-comers": {"method": "all-comers", "binaries": ("z",)},
    # Its one predictive term has no other to be swapped with.
    "no candidates, unpinned": {
        "splines": ("x", "x*w"),
        "binaries": ("z",),
        "prognostic_only": ("x", "z"),
        "degree": 2,
        "candidate_knots": 0,
        "pinned": False,
    },
}
CUTOFF = Model(method="cutoff", cutoffs={"x": 0.0, "w": 0.2}, coef_variance=20)


@pytest.mark.parametrize("settings", SMALL.values(), ids=SMALL)
def test_small_models_under_the_default_prior(settings):
    truth = oracle.Oracle(settings, cases.trial("weak"))
    draws = chains.final_draws(Model(**settings), truth, 400, 20, program=PROGRAM)
    exact = truth.posterior_draws(np.random.default_rng(7), 400)
    assert not checks.discrepancies(draws, exact, truth)


def test_cutoff_model_is_a_linear_model_of_the_subgroups():
    trial = cases.trial("weak")
    trial.loc[0, "x"] = 0.0  # on the cutoff, and so not above it
    trial = trial.assign(a=trial.x > 0, b=trial.w > 0.2)
    settings = {"method": "fk", "binaries": ("a", "b", "a*b"), "coef_variance": 20}
    truth, count = oracle.Oracle(settings, trial), 2000
    draws = chains.final_draws(CUTOFF, truth, count, 20, program=PROGRAM)
    exact = truth.posterior_draws(np.random.default_rng(8), count)
    assert not checks.discrepancies(draws, exact, truth)

    # Given the noise, the coefficients are normal. Whitened, their squares sum to a chi-square.
    subgroups = np.column_stack([trial.a, trial.b, trial.a & trial.b])
    arm = trial[["trt"]].to_numpy()
    design = np.hstack([np.ones_like(arm), arm, subgroups, subgroups * arm])
    variance = draws.variance[:, None, None]
    precision = design.T @ design / variance + np.eye(8) / 20
    mean = np.linalg.solve(precision, design.T @ trial[["y"]].to_numpy() / variance)
    white = (np.linalg.cholesky(precision).mT @ (draws.coef[..., None] - mean))[..., 0]
    assert np.abs(white.mean(axis=0)).max() < checks.LIMIT / np.sqrt(count)
    assert np.mean(white**2) == pytest.approx(1, abs=checks.LIMIT * np.sqrt(2 / white.size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "settings"),
    [(15, {}), (1, {"degree": 3, "candidate_knots": 20})],
    ids=["15 variables", "20 cubic knots"],
)
def test_large_models_give_finite_draws_that_find_the_signal(variables, settings):
    rng, names = np.random.default_rng(9), tuple(f"x{i}" for i in range(variables))
    trial = pd.DataFrame(rng.uniform(-1, 1, (200, variables)), columns=names)
    trial["trt"] = rng.integers(2, size=200)
    trial["y"] = 8 * trial.trt * trial.x0 + rng.normal(size=200)
    draws = chains.sample(Model(splines=names, **settings), trial, 4, 10, program=PROGRAM)
    assert np.isfinite(draws.coef).all()
    assert np.isfinite(draws.variance).all()
    assert draws.included[:, -1, variables].all()
    assert np.median(draws.variance[:, -1]) < 2  # without the effect it would be about 11
    assert np.any(draws.knots != draws.knots[:, :1], axis=(1, 2, 3)).all()


@pytest.mark.parametrize("x64", [True, False])
def test_float32_data_are_refused(x64):
    patients = chains.patients_of(CUTOFF, cases.trial("weak"))
    patients = patients._replace(x=patients.x.astype(np.float32))
    with jax.enable_x64(x64), pytest.raises(InputError, match=r"float64.*jax\.enable_x64"):
        GAUSSIAN.likelihood.target(layout_of(CUTOFF), prior_of(CUTOFF), patients)


def test_kernels_refuse_to_run_outside_float64():
    layout, key = layout_of(CUTOFF), jax.random.key(0)
    patients = chains.patients_of(CUTOFF, cases.trial("weak"))
    target = jax.jit(GAUSSIAN.likelihood.target, compiler_options=chains.QUICK)(
        layout, prior_of(CUTOFF), patients
    )
    sampler, state = build_sampler(layout, target), jax.jit(initial_state)(key, layout, target)
    calls = [
        lambda: build_sampler(layout, target),
        lambda: initial_state(key, layout, target),
        lambda: sampler.run(key, state, Schedule()),
    ]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(InputError, match=r"float64.*jax\.enable_x64"):
            call()
