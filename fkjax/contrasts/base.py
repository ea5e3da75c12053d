"""Comparing the arms within each of many subgroups, stage by stage, with no model of the effect.

A stage gives a few figures for each subgroup. Those of all the stages so far give its z against a
margin, and the lower bound of its benefit. `docs/subgroups.md` has the method.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.contrasts.completion import completed
from fkjax.contrasts.prognosis import Covariates
from fkjax.errors import InputError
from fkjax.model.patients import Patients, main_of, with_main

Members = Bool[Array, "subgroups n"]
Stage = Float[Array, "subgroups figures"]  # zero for a subgroup that is thin
Stages = Float[Array, "looks subgroups figures"]  # and for a stage that is yet to come
BySubgroup = Float[Array, " subgroups"]

FEWEST = 5  # new patients of a subgroup in each arm, or twice as many events, for a stage to count
MOST_MISSING = 0.5  # of a subgroup's outcomes in an arm, for the others to stand in for them


@dataclass(frozen=True)
class Contrast(ABC):
    figures: ClassVar[int]
    is_effect = True  # whether it is on the scale of the model's effect
    reach: ClassVar[tuple[float, float]] = -np.inf, np.inf  # of the benefits that it can estimate

    @abstractmethod
    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, covariates: Covariates
    ) -> Stage: ...

    @abstractmethod
    def combine(
        self, stages: Stages, weights: Float[Array, " looks"], boundaries: BySubgroup, margin: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        """Each subgroup's z, and the benefit at which that would just reach its boundary.

        Negative boundaries give upper bounds.
        """

    @abstractmethod
    def scores(
        self, members: Members, patients: Patients, covariates: Covariates
    ) -> Float[Array, "subgroups n"]:
        """Each patient's part in each subgroup's statistic, but for their arm, which is unused."""

    @abstractmethod
    def information(self, stage: Stage, outcomes: BySubgroup, treated: Any) -> BySubgroup:
        """In one outcome or event, by a stage with so many `outcomes` and that share `treated`."""

    def completed(self, patients: Patients, covariates: Covariates, plain: np.ndarray) -> Patients:
        """With outcomes that stand for all who are due."""
        return completed(patients, covariates, plain)

    def shifted(self, patients: Patients, missing: Any, among: Any, shift: float) -> Patients:
        """As if the outcomes that are `missing`, `among` some patients, were so much higher."""
        outcome = patients.outcome
        return patients._replace(outcome=with_main(outcome, main_of(outcome) + shift * missing))

    def plainly(
        self, members: Members, now: Patients, sign: Any, covariates: Covariates, treated: Any
    ) -> tuple[BySubgroup, BySubgroup]:
        """Each subgroup's estimate from all the patients, NaN if thin, and its `information`."""
        stage = self.of_stage(members, now, now.unseen, sign, covariates)
        _, estimate = self.combine(stage[None], jnp.ones(1), jnp.zeros(len(members)), 0.0)
        estimate = jnp.where(jnp.any(stage != 0, axis=1), jnp.clip(estimate, *self.reach), jnp.nan)
        return estimate, self.information(stage, jnp.sum(members & now.used, 1, float), treated)

    @abstractmethod
    def textbook(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        """The usual comparison: any `events`, and the effect as `plain`, with its limits."""

    def horizon(self, patients: Patients, given: Any) -> float | None:
        """For times: up to which their means are compared."""
        if given is not None:
            raise InputError("only a time to event has a horizon.")
        return None

    def true_value(self, baseline: Any, effect: Any) -> Any:
        """Each patient's effect, on this scale."""
        return effect

    def true_means(self, baseline: Any, effect: Any, members: Any) -> Any:
        """What it estimates in each group, of which `members` has a column of 0 and 1."""
        return self.true_value(baseline, effect) @ members / members.sum(axis=0)

    def from_effect(self, effect: Array, patients: Patients, shares: Array) -> Array:
        """A mean effect on this scale, for the patients who have these `shares` in it."""
        return effect

    def to_effect(self, contrast: Array, patients: Patients) -> Array:
        """The effect that would give these patients' controls that contrast."""
        return contrast

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        """What each patient's outcome or event adds to that of a comparison of the arms.

        The `unexplained` variance is that of the noise, and of what a model misses of the baseline.
        """
        return np.ones(len(baseline))
