"""The logistic likelihood of an outcome that is an event or not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from fkjax.likelihoods.base import Likelihood, Parameters
from fkjax.likelihoods.surrogate import total_less_logs
from fkjax.model.patients import Patients
from fkjax.model.target import Target


def risk(predictor: Any) -> Any:
    return 0.5 + (jnp if isinstance(predictor, jax.Array) else np).tanh(predictor / 2) / 2


class Logistic(Likelihood):
    scales, gives_risks = (1.5, 1.0), True
    values = 0.0, 1.0

    def log_density(self, predictor: Any, parameters: Parameters, outcome: Any) -> Any:
        return -np.logaddexp(0, (1 - 2 * outcome) * predictor)

    def total(self, predictor: Float[Array, "n *draws"], outcome: Any, used: Array) -> Array:
        """With few logarithms, which would be most of its cost."""
        sign = (1 - 2 * outcome).astype(predictor.dtype)
        size, signed = jnp.abs(predictor), (sign * predictor.T).T
        used = used.reshape(-1, *[1] * (predictor.ndim - 1))
        factors = jnp.where(used, 1 + jnp.exp(-size), 1)
        return total_less_logs(jnp.where(used, -(signed + size) / 2, 0), factors)

    def as_modelled(self, outcome: Any) -> tuple[Any, dict[str, Any]]:
        return outcome.astype(int), {}

    def centre(self, patients: Patients) -> Array:
        """The pooled log odds, kept finite."""
        events = self.events(seen := patients.observed)
        return jnp.log((events + 0.5) / (jnp.sum(seen.used) - events + 0.5))

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        import numpyro
        from numpyro.distributions import BernoulliLogits

        with numpyro.plate("patient", len(predictor)):
            numpyro.sample("outcome", BernoulliLogits(predictor), obs=seen and seen.outcome)

    def fitted(self, predictor: np.ndarray, parameters: Parameters, patients: Patients) -> Any:
        return risk(predictor)

    def predict(
        self, predictor: np.ndarray, parameters: Parameters, patients: Patients, rng: Any
    ) -> Any:
        scores = rng.standard_normal(predictor.shape)
        return np.where(np.isnan(predictor), np.nan, scipy.special.ndtr(scores) < risk(predictor))

    def events(self, patients: Patients) -> Array:
        return jnp.sum(patients.outcome, where=patients.used)

    def effective_size(self, outcome: Any) -> float:
        return max(min(outcome.sum(), (1 - outcome).sum()), 0)
