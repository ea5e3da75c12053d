"""What the rest of fkjax may ask of a test of efficacy. Nothing outside asks which test it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array

from fkjax.compiler import alone
from fkjax.errors import InputError
from fkjax.families.direction import Direction
from fkjax.families.family import Family
from fkjax.model.basis import Basis
from fkjax.model.spec import Model
from fkjax.model.target import Patients
from fkjax.model.words import Levels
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
    carried: Any = (
        None  # an array, or a dictionary of them: anything else that the next stage needs
    )


class Caveats(NamedTuple):
    off_plan: str  # of a look that has far more or fewer outcomes than were planned
    on_change: str  # what may not hold once the design has changed
    above_level: str  # of a simulated type I error that is above its target
    near_level: str = ""  # the same, within Monte Carlo error
    forecast: str = (
        "The powers are approximations for large samples"  # of those that a look reports
    )


@dataclass(frozen=True, eq=False)
class EfficacyTest(ABC):
    """Efficacy needs a probability above a threshold, a z at its boundary, or a certified subgroup.

    Looks are counted from 0.
    """

    design: Any  # whose settings the test reads
    menu: Any = None  # of subgroups, once a test that has one is `planned`
    subgroups: Any = None  # the same as `Subgroups`, `coded` for a trial's patients
    skipped: tuple[int, ...] = ()  # the looks that a real trial passed over

    name: ClassVar[str]
    caveats: ClassVar[Caveats]
    settings: ClassVar[tuple[str, ...]] = ()  # of a design, that not every test has
    unused: ClassVar[str]  # a setting of every design, that has no part in this test's trials
    has_threshold: ClassVar[bool] = False  # which `calibrate` must find
    has_stages: ClassVar[bool] = False  # so that a look must know whose outcomes are new
    has_menu: ClassVar[bool] = False  # which must be `planned` for a population

    # The plan

    @abstractmethod
    def check(self) -> None:
        """Refuse settings that cannot be used."""

    def require_suited(self, family: Family) -> None:  # noqa: B027
        """Refuse a kind of outcome that cannot be tested so."""

    def require_same(self, earlier: "EfficacyTest") -> None:
        """Refuse a change since the previous look that would break the level."""
        if earlier.name != self.name:
            raise InputError(
                f"the previous look used the {earlier.name} test, and this design has the "
                f"{self.name} test. A trial keeps the test that it began with, so restore it."
            )

    def planned(
        self, candidates: Candidates, smallest: float, overlaps: Overlaps
    ) -> "EfficacyTest":
        """With any menu for these patients, whose subgroups have at least the `smallest` share."""
        return self

    def coded(self, model: Model, levels: Levels) -> Self:
        """For patients whose biomarkers have these levels."""
        return replace(self, subgroups=self.menu and self.menu.subgroups(model, levels))

    def raised(self, look: int, together: np.ndarray) -> "EfficacyTest":
        """With the boundaries that a real trial's overlap of the subgroups calls for."""
        return self

    def following(self, criterion: Criterion) -> "EfficacyTest":
        """For a stage whose patients were enrolled by this criterion."""
        return self

    def threshold(self, look: int) -> float:
        return 1.0

    @property
    def boundaries(self) -> tuple[float, ...]:
        return (np.inf,) * len(self.design.looks)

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

    @property
    def hurdles(self) -> np.ndarray:
        """The z that efficacy needs, by look and by any subgroup of a menu."""
        return np.array(self.boundaries)[:, None]

    def goal(self) -> Goal:
        """With no menu, the test is taken for a z test of those who are enrolled."""
        inside: Any = self.menu.inside if self.menu else np.eye(2, dtype=bool)
        hurdles: Any = np.broadcast_to(self.hurdles, (len(self.design.looks), len(inside)))
        return Goal(np.array(self.information), hurdles, inside, self.has_stages)  # type: ignore[arg-type]

    # One look

    def opening(self, family: Family) -> Tested:
        return Tested(z=0.0)

    def given(self, look: int) -> tuple[Any, ...]:
        """Anything more that all trials share, which `step` and `offer` get after the rules."""
        return ()

    @staticmethod
    @abstractmethod
    def step(
        analyst: Analyst, rules: Rules, key: Array, past: Tested, patients: Snapshot, basis: Basis
    ) -> Tested:
        """The state after one more look. Pure JAX, and it reads its settings from the `rules`."""

    def step_in_full(self, shared: tuple[Any, ...], *own: Any) -> Tested:
        """The same for a real trial, which can afford any Monte Carlo error to be smaller."""
        return alone(self.step, shared, *own)

    @staticmethod
    def offer(*given: Any) -> Offer:
        """For a test with a menu: what it leaves the posterior to choose from."""
        raise NotImplementedError

    # Words and figures

    @abstractmethod
    def meaning(self, family: Family, direction: Direction) -> dict[str, str]:
        """Rows for a report: what a claim of efficacy rests on, and what it says."""

    @abstractmethod
    def rule(self, rows: dict[str, str], direction: Direction) -> dict[str, str]:
        """What it changes in a report's rows on the design, and adds to them."""

    def in_words(self, family: Family, direction: Direction) -> str:
        """For a protocol: how efficacy is shown."""
        return f"The trial stops for efficacy if the {self.name} test rejects."

    def planned_at(self, look: int) -> dict[str, str]:
        """For a protocol: a row of its table of the looks."""
        return {"threshold for the posterior probability": f"{self.threshold(look):g}"}

    def figures(self, look: int, tested: Tested, subgroup: int = 0) -> dict[str, Any]:
        """Its fields of a `Decision`."""
        return {}

    def interval(self, tested: Tested, subgroup: int) -> list[float] | None:
        """A repeated confidence interval for the benefit, if the test gives one."""
        return None

    def account(self, family: Family, tested: Tested, strata: Sequence[str], seed: int) -> str:
        """How a real look was tested."""
        return f"The {self.name} test at one-sided {self.design.type1:g}."

    def cautions(self, family: Family, now: Patients, before: Patients) -> Iterator[str]:
        """On a real look's patients."""
        return iter(())

    def simulation_cautions(self) -> Iterator[str]:
        """Each follows the name of a method."""
        return iter(())
