"""The normal likelihood, whose Gram matrix is the whole of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.likelihoods.base import Likelihood, Parameters
from fkjax.likelihoods.gram import Smoothed, baseline_design, gram_of, ridge_inverse, sandwich
from fkjax.model.basis import Basis, place_knots
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients
from fkjax.model.prior import Prior, coefficient_sd, structure_prior
from fkjax.model.target import Target, initial_variance, require_float64

_RIDGE = 8.0  # patients' worth of shrinkage
_HUBER = 3.2  # mean absolute residuals, which is 2.5 standard deviations of normal noise
_REFITS = 8


class Normal(Likelihood):
    scales = 2.0, 1.0
    quadratic = shifts = True
    most_patients = 1_000_000

    def log_density(self, predictor: Any, parameters: Parameters, outcome: Any) -> Any:
        sigma = parameters["sigma"][..., None]
        return -(((outcome - predictor) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def origin(self, patients: Patients) -> tuple[Any, Any]:
        outcome, used = patients.outcome, patients.used
        return jnp.mean(outcome, where=used), jnp.std(outcome, where=used, ddof=1)

    def target(self, layout: Layout, prior: Prior, patients: Patients) -> Target:
        require_float64(patients.x)
        used, (mean, sd) = patients.used, self.origin(patients)
        centre, unit = jnp.where(prior.adaptive, mean, 0), jnp.where(prior.adaptive, sd, 1)
        basis, coef_sd = place_knots(layout, patients.x, used), coefficient_sd(layout, prior) * unit

        def working(rows: Patients, design: Array) -> tuple[Array, Any]:
            return rows.outcome - centre, patients.worth

        return Target(
            gram_of(layout, basis, coef_sd, patients, working),
            basis,
            structure_prior(layout, prior, basis.knots),
            jnp.asarray(prior.noise_shape, float),
            unit**2 * prior.noise_rate,
            coef_sd,
            centre,
        )

    def smooth(self, layout: Layout, target: Target, patients: Patients) -> Smoothed:
        gram, count = target.statistics
        variance = initial_variance(target)
        for _ in range(2):
            bread = ridge_inverse(gram[:-1, :-1] / variance) / variance
            coef = bread @ gram[:-1, -1]
            free = jnp.maximum(count - jnp.sum(bread * gram[:-1, :-1]), 1)
            squares = jnp.append(coef, -1.0) @ gram @ jnp.append(coef, -1.0)
            variance = (2 * target.noise_rate + jnp.maximum(squares, 0)) / free

        def working(rows: Patients, design: Array) -> tuple[Array, Array]:
            residuals = rows.outcome - target.centre - coef @ design
            return residuals, (patients.worth * residuals) ** 2 * count / free

        meat = gram_of(layout, target.basis, target.coef_sd, patients, working).gram[:-1, :-1]
        return sandwich(layout, target, coef, bread, meat)

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: Any
    ) -> tuple[Array, Any]:
        """Residuals of a ridge spline with Huber's loss, so that wild outcomes cost little power.

        Under a shift nothing is clipped: tied outcomes would then give the arms away.
        """
        used = patients.used
        design = baseline_design(layout, basis, patients) * used
        penalty = _RIDGE * np.diag(np.arange(len(design)) > 0)
        root = jax.scipy.linalg.cho_factor(design @ design.T + penalty, lower=True)
        outcome = patients.outcome - shift * patients.arm
        outcome = jnp.where(used, outcome - jnp.mean(outcome, where=used), 0)

        def refit(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fitted = jax.scipy.linalg.cho_solve(root, design @ (carry[0] + carry[1])) @ design
            limit = jnp.where(shift == 0, _HUBER * jnp.mean(jnp.abs(carry[1]), where=used), jnp.inf)
            return fitted, jnp.where(used, jnp.clip(outcome - fitted, -limit, limit), 0)

        residuals = lax.fori_loop(0, _REFITS, refit, (jnp.zeros(len(used)), outcome))[1]
        return residuals, 0.0

    def residuals(self, design: Array, patients: Patients) -> tuple[Array, Array]:
        """They are one Newton step short of the fit, which the caller takes."""
        centred = patients.outcome - jnp.mean(patients.outcome, where=patients.used)
        return centred, jnp.ones(len(centred))

    def predict(
        self, predictor: np.ndarray, parameters: Parameters, patients: Patients, rng: Any
    ) -> Any:
        return predictor + parameters["sigma"][..., None] * rng.standard_normal(predictor.shape)

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        import numpyro
        from numpyro import distributions as laws

        variance = laws.InverseGamma(target.noise_shape, target.noise_rate)
        root = laws.transforms.PowerTransform(0.5)
        sigma = numpyro.sample(site, laws.TransformedDistribution(variance, root))
        with numpyro.plate("patient", len(predictor)):
            numpyro.sample("outcome", laws.Normal(predictor, sigma), obs=seen and seen.outcome)
