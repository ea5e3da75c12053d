"""The proportional-odds likelihood of ordered levels. Its cutpoints take the intercept's place."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array

from fkjax.likelihoods.modelled import Modelled
from fkjax.model.function import Function
from fkjax.model.patients import Graded, Patients


@dataclass(frozen=True)
class ProportionalOdds(Modelled):
    values: tuple[float, ...] = ()  # type: ignore[misc]

    scales, centred = (1.5, 1.8), True  # the second is one SD of the logistic noise behind a level

    @property
    def function(self) -> Function:  # type: ignore[override]
        return _tried(len(self.values))

    def as_modelled(self, outcome: Graded) -> tuple[Any, dict[str, Any]]:
        return outcome.level.astype(int), {}

    def guess(self, patients: Patients) -> Array:
        from numpyro.distributions.transforms import StickBreakingTransform

        counts = (patients.outcome.level == np.arange(len(self.values))[:, None]) @ patients.weights
        return StickBreakingTransform().inv((counts + 1) / jnp.sum(counts + 1))


@cache
def _tried(levels: int) -> Function:
    import numpyro

    from fkjax.likelihoods import distributions

    def ordered(predictor: Array, patients: Any, y: Any = None) -> None:
        """The shares are those of a patient with the mean predictor."""
        shares = numpyro.sample("shares", numpyro.distributions.Dirichlet(np.ones(levels)))
        numpyro.deterministic("cutpoints", logit(jnp.cumsum(shares)[:-1]))
        numpyro.sample("y", distributions.ProportionalOdds(predictor, shares), obs=y)

    return Function(ordered, observed=True)
