"""Who could enter after each look, and the weights that undo that choice."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from fkjax.model.spec import Model
from fkjax.posterior.draws import Curves
from fkjax.trial.design import Design
from fkjax.trial.subspace import is_member
from fkjax.trial.weights import Cohort, population_weights


@dataclass(frozen=True)
class Criterion:
    """Who could enter after an earlier look."""

    enrolled: int  # at that look
    eligible: int = 0  # of those
    prevalence: float = 1.0
    alpha: float = 0.05
    margin: float = 0.0
    curves: Curves | None = None  # None if everyone could
    benefit: np.ndarray | None = None  # draws of the coefficients
    model: Model | None = None  # as that look settled it

    def admits(self, x: np.ndarray) -> np.ndarray:
        if self.curves is None or self.benefit is None:
            return np.ones(len(x), bool)
        # Looks may differ in their last columns, which mark imputed values and bear on no effect.
        columns = len(self.curves.layout.biomarkers)
        blocks = self.curves.effects(self.benefit, np.pad(x, ((0, 0), (0, columns)))[:, :columns])
        probability = np.concatenate([np.mean(block > self.margin, axis=0) for block in blocks])
        return np.asarray(is_member(probability, self.alpha))


def enrolment_weights(x: np.ndarray, design: Design, earlier: Sequence[Criterion]) -> np.ndarray:
    if design.weights == "sample" or not earlier:
        return np.ones(len(x))
    criteria = [Criterion(0), *earlier]
    sizes = np.diff([*(each.enrolled for each in criteria), len(x)])
    with jax.enable_x64(True):
        cohorts = [
            Cohort(size, jnp.asarray(each.admits(x)), each.prevalence)
            for size, each in zip(sizes, criteria, strict=True)
        ]
        return np.asarray(population_weights(cohorts))
