"""A family names the four parts that a kind of outcome needs. Each can be swapped alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from fkjax.clocks.events import EventClock
from fkjax.clocks.outcomes import Clock
from fkjax.contrasts.base import Contrast
from fkjax.contrasts.differences import MeanDifference, RiskDifference
from fkjax.contrasts.log_rank import LogRank
from fkjax.contrasts.rates import RateRatio
from fkjax.contrasts.scores import ScoreDifference
from fkjax.errors import looked_up
from fkjax.families.generators import AMOUNTS, COUNTS, EVENTS, TIMES, Generator, levels_of
from fkjax.likelihoods.base import Likelihood
from fkjax.likelihoods.counts import NegativeBinomial
from fkjax.likelihoods.cox import Cox
from fkjax.likelihoods.logistic import Logistic
from fkjax.likelihoods.normal import Normal
from fkjax.likelihoods.ordered import ProportionalOdds
from fkjax.model.patients import Counts, Graded, Times


@jax.tree_util.register_static
@dataclass(frozen=True)
class Family:
    name: str
    generator: Generator  # which makes outcomes
    clock: Clock  # which says what a look sees of them
    likelihood: Likelihood  # by which the posterior chooses
    contrast: Contrast  # by which the test decides
    record: Any = None  # the NamedTuple of an outcome that has several columns
    lower_is_better: bool = False  # unless the user says otherwise
    levels: tuple[str, ...] = ()  # the labels of an ordered outcome, from the lowest
    utilities: bool = False  # whether its scores are those

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of an outcome's columns. The first is the one that users call the outcome."""
        return "outcome", *(self.record._fields[1:] if self.record else ())

    @property
    def completes(self) -> bool:
        """Whether missing outcomes are stood in for, as they are where a look awaits them all."""
        return self.clock.awaits_all

    def outcome_of(self, *columns: Any) -> Any:
        return self.record(*columns) if self.record else columns[0]


GAUSSIAN = Family("gaussian", AMOUNTS, Clock(), Normal(), MeanDifference())
BINARY = Family("binary", EVENTS, Clock(), Logistic(), RiskDifference())
SURVIVAL = Family("survival", TIMES, EventClock(), Cox(), LogRank(), Times, lower_is_better=True)
COUNT = Family("count", COUNTS, Clock(), NegativeBinomial(), RateRatio(), Counts)


def ordinal(
    levels: Sequence[str] = (),
    scores: Sequence[float] = (),
    utilities: bool = False,
    cutpoints: Sequence[float] = (),
) -> Family:
    """Only a simulated trial has `cutpoints`."""
    contrast = ScoreDifference(tuple(map(float, scores)), tuple(map(float, cutpoints)))
    parts = levels_of(contrast), Clock(), ProportionalOdds(contrast.values), contrast
    return Family("ordinal", *parts, Graded, levels=tuple(levels), utilities=utilities)


FAMILIES = {family.name: family for family in (GAUSSIAN, BINARY, SURVIVAL, COUNT, ordinal())}


def family_named(name: Any) -> Family:
    return looked_up("family", name, FAMILIES)
