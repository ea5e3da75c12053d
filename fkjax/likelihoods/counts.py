"""The negative binomial likelihood of a count, with its exposure as an offset."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.likelihoods.modelled import Modelled
from fkjax.model.function import Function
from fkjax.model.patients import Counts, Patients

DISPERSION = 0.5, 1.5  # its prior's median, and SD on the log scale


def _counts(predictor: Array, patients: Any, y: Any = None) -> None:
    import numpyro

    from fkjax.likelihoods.distributions import NegativeBinomial

    prior = numpyro.distributions.LogNormal(np.log(DISPERSION[0]), DISPERSION[1])
    log_mean = predictor + jnp.log(patients["exposure"])
    numpyro.sample("y", NegativeBinomial.of(log_mean, numpyro.sample("dispersion", prior)), obs=y)


class NegativeBinomial(Modelled):
    @property
    def function(self) -> Function:  # type: ignore[override]
        return _tried()

    def as_modelled(self, outcome: Counts) -> tuple[Any, dict[str, Any]]:
        return outcome.count.astype(int), {"exposure": outcome.exposure}

    def centre(self, patients: Patients) -> Array:
        """The pooled log rate, kept finite."""
        (count, exposure), weights = patients.observed.outcome, patients.weights
        totals = jnp.where(weights > 0, jnp.array([count, exposure]), 0) @ weights
        return jnp.log((totals[0] + 0.5) / totals[1])

    def guess(self, patients: Patients) -> Array:
        (count, exposure), counts = patients.observed.outcome, patients.weights > 0
        mean = exposure * jnp.exp(self.centre(patients))
        excess = jnp.sum((count - mean) ** 2 - count, where=counts) / jnp.sum(mean**2, where=counts)
        return jnp.log(jnp.clip(excess, 0.05, 20))[None]

    def events(self, patients: Patients) -> Array:
        return jnp.sum(patients.outcome.count, where=patients.used)

    def effective_size(self, outcome: Counts) -> float:
        return min(len(outcome.count), outcome.count.sum())


@cache
def _tried() -> Function:
    return Function(_counts, observed=True)
