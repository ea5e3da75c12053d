"""The questions that every test of efficacy answers, so that no caller asks which it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array

from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.model.basis import Basis
from fkjax.model.spec import Model
from fkjax.model.words import Levels
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.menu import Candidates, Overlaps
from fkjax.trial.enrichment import Criterion
from fkjax.trial.inputs import Analyst, Rules, Snapshot
from fkjax.trial.power import Goal
from fkjax.trial.subgroups import Offer


class Tested(NamedTuple):
    """A test's state after a look."""

    p_value: Any = np.nan  # of that look's stage alone
    z: Any = np.nan  # of all the stages so far, to be held against the boundary
    arrangements: Any = 0  # of the arms, on which the p-value rests
    settled: Any = True  # whether Monte Carlo error leaves z on one side of the boundary
    carried: Any = None  # an array, or a dictionary of them, that the next stage needs


class StagePlan(NamedTuple):
    """What all trials share in the test of one stage."""

    analyst: Analyst
    rules: Rules
    menu: Any = None


class StageData(NamedTuple):
    """What one trial brings to the test of a stage."""

    key: Array
    past: Tested
    patients: Snapshot
    basis: Basis


@dataclass(frozen=True, eq=False)
class EfficacyTest(ABC):
    """Efficacy needs a probability above a threshold, a z at its boundary, or a certified subgroup.

    Looks are counted from 0. The answers here are those of a test that has no stages and no menu.
    """

    design: Any  # whose settings the test reads
    menu: Any = None  # of subgroups, once a test that has one is `planned`
    subgroups: Any = None  # the same as `Subgroups`, `coded` for a trial's patients
    skipped: tuple[int, ...] = ()  # the looks that a real trial passed over

    name: ClassVar[str]
    settings: ClassVar[tuple[str, ...]] = ()  # of a design, that not every test has
    unused: ClassVar[str]  # a setting of every design, that has no part in this test's trials
    holds_level: ClassVar[bool] = False  # by construction, so that it needs no calibration
    has_stages: ClassVar[bool] = False  # which are tested one by one, and then combined
    statistic: ClassVar[str] = "prob_efficacy"  # the figure of a decision that meets the `limits`
    stamp: ClassVar[dict[str, int]] = {}  # the version of its method, as runs and looks record it

    # The plan

    @abstractmethod
    def check(self) -> None:
        """Refuse settings that cannot be used."""

    def require_suited(self, family: Family) -> None:  # noqa: B027
        """Refuse a kind of outcome that cannot be tested so."""

    def planned(self, candidates: Callable[[], Candidates], smallest: float) -> "EfficacyTest":
        """With any menu for these patients, whose subgroups have at least the `smallest` share."""
        return self

    def coded(self, model: Model, levels: Levels) -> "EfficacyTest":
        """For patients whose biomarkers have these levels."""
        return self

    def raised(self, looks: Iterable[int], overlaps: Overlaps) -> "EfficacyTest":
        """With the boundaries that another overlap of the subgroups calls for."""
        return self

    def threshold(self, look: int) -> float:
        return 1.0

    @property
    def boundaries(self) -> tuple[float, ...]:
        """For one z that decides alone."""
        return (np.inf,) * len(self.design.looks)

    @property
    def critical_values(self) -> np.ndarray:
        """The z that efficacy needs, by look and subgroup."""
        return np.array(self.boundaries)[:, None]

    def limits(self, subgroup: int) -> np.ndarray:
        """What the `statistic` must reach at each look."""
        return self.critical_values[:, subgroup]

    @property
    def information(self) -> tuple[float, ...]:
        """The share that each look has reached, by the stages' weights."""
        weights = self.design.stage_weights
        totals = np.cumsum(np.square(weights)) if weights else np.array(self.design.looks)
        return tuple((totals / totals[-1]).tolist())

    @property
    def increments(self) -> np.ndarray:
        """Each stage's share of the information. That of a skipped look goes to the next."""
        reached = [0 if k in self.skipped else x for k, x in enumerate(self.information)]
        return np.diff(np.maximum.accumulate(reached), prepend=0)

    def goal(self) -> Goal:
        """For a forecast, as a z test of everyone or of the subspace, whichever is enrolled."""
        each = np.tile(self.critical_values, 2)
        return Goal(np.array(self.information), each, np.eye(2, dtype=bool), self.holds_level)

    def is_on_claims_scale(self, margin: float) -> bool:
        """Whether a margin is one that a claim must pass, and so is not on the model's scale."""
        return False

    # The subgroups

    @property
    def names(self) -> tuple[str, ...]:
        """Of the subgroups that it can certify."""
        return self.menu.names if self.menu else ()

    def place_of(self, subgroup: str | None) -> int:
        return self.names.index(subgroup) if subgroup else 0

    def members(self, x: Any) -> Any:
        """Which patients are in each subgroup. The first is everyone."""
        return np.ones((1, len(x)), bool)

    def still_open(self, criterion: Criterion) -> np.ndarray:
        """The subgroups that a stage can test, if it was enrolled by this criterion."""
        return np.ones(1, bool)

    def narrowed(self, criterion: Criterion, stay: np.ndarray) -> Criterion:
        """A criterion that a committee stated, under which only these subgroups `stay`."""
        return criterion

    # One look

    def opening(self, family: Family) -> Tested:
        return Tested(z=0.0)

    def menu_at(self, look: int, criterion: Criterion | None = None) -> Any:
        """For the `StagePlan`. A real trial gives the criterion by which that stage entered."""
        return None

    @staticmethod
    def step(plan: StagePlan, data: StageData) -> Tested:
        """The state after one more look. Pure JAX, and it reads its settings from the rules."""
        return Tested()

    def step_in_full(self, plan: StagePlan, data: StageData) -> Tested:
        """The same for a real trial, which can afford any Monte Carlo error to be smaller."""
        return on_host(self.step)(plan, data)

    @staticmethod
    def offer(rules: Rules, menu: Any, tested: Tested, patients: Snapshot) -> Offer | None:
        """What it leaves the posterior to choose from, in place of a subspace."""
        return None

    def figures(self, look: int, tested: Tested, subgroup: int = 0) -> dict[str, Any]:
        """Its fields of a `Decision`."""
        return {}

    def interval(self, tested: Tested, subgroup: int) -> list[float] | None:
        """A repeated confidence interval for the benefit, if the test gives one."""
        return None

    # A real trial's course

    def require_same(self, earlier: "EfficacyTest") -> None:
        """Refuse a change since the previous look that would break the level."""
        if earlier.name != self.name:
            raise InputError(
                f"the previous look used the {earlier.name} test, and this design has the "
                f"{self.name} test. A trial keeps the test that it began with, so restore it."
            )

    def planned_as(self, earlier: "EfficacyTest") -> "EfficacyTest":
        """With any menu of the test that a look has already made."""
        return self

    def refuse(self, fault: str) -> None:
        """Raise for a fault that would break the test's stages."""
        if self.has_stages:
            raise InputError(fault)

    def needs_earlier(self, look: int) -> bool:
        """Whether it must know what the looks before this one saw."""
        return self.has_stages and look > 0

    def strata(self, family: Family) -> tuple[str, ...]:
        """Those of the design that a look must allow for."""
        return tuple(self.design.strata) if self.has_stages or family.likelihood.stratified else ()

    def is_current(self, recorded: Mapping[str, Any]) -> bool:
        return self.stamp.items() <= recorded.items()
