"""With nothing to jump between, the sampler against quadrature over the noise."""

import jax
import numpy as np

import fkjax
from fkjax.families.family import GAUSSIAN
from fkjax.kernels.sampler import Schedule, build_sampler, initial_state
from fkjax.kernels.spectrum import Spectrum
from fkjax.model.patients import Patients
from fkjax.model.spec import layout_of, prior_of
from tests.examples import Z

CHAINS, WARM_UP, SWEEPS = 400, 8, 50
MODEL = fkjax.Model(method="cutoff", binaries=["a", "b"], coef_variance=4)


def few_patients():
    """So that the noise is uncertain. No one has both markers, which leaves the prior to speak."""
    rng = np.random.default_rng(0)
    a, arm = np.arange(16) % 4 == 0, np.arange(16) // 4 % 2 * 1.0
    x = np.column_stack([a, np.arange(16) % 4 == 1]) * 1.0
    return Patients(x, arm, 1 + 3 * a * arm + rng.normal(size=16), np.ones(16, bool))


def right_moments(patients):
    """Of the effect in those with `a`, its square, and the log of the noise's variance."""
    (a, b), arm, y = patients.x.T, patients.arm, patients.outcome
    cells = np.column_stack([np.ones(16), a, b, a * b])
    design, contrast = np.hstack([cells, cells * arm[:, None]]), np.repeat([0, 1, 0], [4, 2, 2])
    rows = []
    for variance in np.geomspace(0.02, 100, 1000):
        marginal = variance * np.eye(16) + 4 * design @ design.T
        log_weight = -(np.linalg.slogdet(marginal)[1] + y @ np.linalg.solve(marginal, y)) / 2
        log_weight -= MODEL.noise_shape * np.log(variance) + MODEL.noise_rate / variance
        covariance = np.linalg.inv(design.T @ design / variance + np.eye(8) / 4)
        mean = contrast @ covariance @ design.T @ y / variance
        square = mean**2 + contrast @ covariance @ contrast
        rows.append([np.exp(log_weight), mean, square, np.log(variance)])
    weights, *moments = np.transpose(rows)
    return np.array(moments) @ weights / weights.sum()


def errors():
    """In standard errors."""
    layout, patients = layout_of(MODEL), few_patients()

    @jax.jit
    def sample(keys):
        target = GAUSSIAN.likelihood.target(layout, prior_of(MODEL), patients)
        sampler, state = build_sampler(layout, target), initial_state(keys[0], layout, target)
        assert sampler.spectrum is not None
        trace = jax.vmap(lambda key: sampler.run(key, state, Schedule(WARM_UP + SWEEPS))[1])(keys)
        return layout.effect_part(trace.coef[:, :, 0] * target.coef_sd), trace.variance

    coef, variance = jax.device_get(sample(jax.random.split(jax.random.key(0), CHAINS)))
    effect = coef[..., 0] + coef[..., 1]
    means = np.array([effect, effect**2, np.log(variance)])[..., WARM_UP:].mean(axis=2)
    return (means.mean(axis=1) - right_moments(patients)) / means.std(axis=1) * np.sqrt(CHAINS)


def test_it_has_the_posterior():
    assert np.all(abs(errors()) < Z)


def test_noise_that_ignores_the_spread_of_the_coefficients_is_caught(monkeypatch):
    real = Spectrum.variances
    monkeypatch.setattr(
        Spectrum, "variances", lambda self, u, z, coef, *rest: real(self, u, z, 0 * coef, *rest)
    )
    assert errors()[2] < -Z
