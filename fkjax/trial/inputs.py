"""What a look is given. All of it is traced, so that a new value compiles nothing."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from fkjax.contrasts.prognosis import bends, covariates
from fkjax.families.family import Family
from fkjax.likelihoods.base import Likelihood
from fkjax.likelihoods.custom import likelihood_for
from fkjax.likelihoods.gram import Smoothed
from fkjax.likelihoods.surrogate import Correction
from fkjax.model.basis import place_knots
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients
from fkjax.model.prior import Prior
from fkjax.model.spec import Model, layout_of, prior_of
from fkjax.model.target import Target


class Analyst(NamedTuple):
    """How a trial is analysed, at every look."""

    family: Family
    layout: Layout
    prior: Prior
    sign: Any  # what turns an effect into a benefit
    likelihood: Likelihood  # by which the posterior chooses: the family's, or the user's

    @classmethod
    def of(cls, family: Family, model: Model, sign: float) -> "Analyst":
        prior, likelihood = prior_of(model, family.likelihood.scales), family.likelihood
        return cls(family, layout_of(model), prior, sign, likelihood_for(likelihood, model))

    def target(self, patients: Patients) -> Target:
        return self.likelihood.target(self.layout, self.prior, patients)

    def correction(self, target: Target, patients: Patients) -> Correction | None:
        return self.likelihood.correction(self.layout, target, patients)

    def smoothed(self, patients: Patients, target: Target | None = None) -> Smoothed:
        return self.likelihood.smooth(self.layout, target or self.target(patients), patients)


def complete(analyst: Analyst, patients: Patients) -> Patients:
    """With outcomes that stand for all who are due, from their visits and their variables."""
    layout, slots = analyst.layout, bends(analyst.layout)
    known = covariates(layout, place_knots(layout, patients.x, patients.used), patients)
    plain = np.append(np.ones(len(known) - len(slots), bool), ~slots)
    return analyst.family.contrast.completed(patients, known, plain)


class Rules(NamedTuple):
    """A design's settings at one look. Margins are amounts of benefit."""

    margin: ArrayLike
    alpha: ArrayLike
    recommendation_alpha: ArrayLike
    widens: ArrayLike
    min_prevalence: ArrayLike
    max_prevalence: ArrayLike
    efficacy: ArrayLike  # the threshold for a posterior probability; 1 if there is none
    efficacy_margin: ArrayLike
    futility: ArrayLike
    futility_margin: ArrayLike
    enriches: Any
    last: Any
    boundary: ArrayLike  # for the test's z; infinite if there is none
    stage_share: ArrayLike  # this stage's share of the information so far

    @property
    def for_test(self) -> "Rules":
        """Without what only acts on the posterior, so that designs can share their tests."""
        own = "efficacy_margin", "last", "boundary", "stage_share"
        return Rules(**dict.fromkeys(self._fields, math.nan) | {n: getattr(self, n) for n in own})


class Snapshot(NamedTuple):
    """A trial's patients at one look."""

    now: Patients
    before: Patients  # the same rows, as the previous look saw them
    weights: Any  # 1 if enrolled, with an outcome or not, and 0 for padding
    final: Any = False  # whether no look can follow, whatever the plan
    subgroup: Any = 0  # of a menu, from which the newest cohort was enrolled
    standing: Any = None  # how far the trial has come, for a forecast
