"""The design as a user states it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from fkjax.clocks.calendar import Calendar
from fkjax.errors import InputError, require_among
from fkjax.families.family import Family
from fkjax.settings import (
    Caption,
    Flag,
    Integer,
    Names,
    Number,
    Positive,
    Seed,
    Settings,
    Share,
    Weight,
    from_numpy,
    is_integer,
)
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.boundaries import SHAPES
from fkjax.trial.efficacy.catalogue import KINDS
from fkjax.trial.efficacy.members import TESTS, foreign_settings, known_test
from fkjax.trial.efficacy.menu import Candidates
from fkjax.trial.inputs import Rules
from fkjax.trial.reestimation import Reestimation

MAX_LOOKS = 100
MAX_PATIENTS = 100_000
ADAPTIVE = "reestimation", "futility_power", "time_cost"  # the settings that act on a forecast


def _listed(value: Any) -> Any:
    value = from_numpy(value)
    return tuple(value) if isinstance(value, list | tuple | range) else (value,)


def _spending(value: Any) -> Any:
    if not isinstance(value, str):
        return _listed(value)
    require_among("spending function (or give a list of cumulative errors)", [value], SHAPES)
    return value


def _subgroups(value: Any) -> Any:
    stated, weights = (value, value.values()) if isinstance(value, dict) else (_listed(value), ())
    texts = all(isinstance(text, str) for text in stated)
    if not (texts and all(type(x) in (int, float) and 0 < x < math.inf for x in weights)):
        raise ValueError("should be a list of formulas in quotes, or a table of their weights.")
    if not all(1e-9 <= weight <= 1e9 for weight in weights):
        raise ValueError("a weight is from 1e-9 to 1e9. Only their ratios count.")
    return stated


def _kinds(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _kinds(_listed(kinds)) for name, kinds in value.items()}
    require_among("kind of subgroup", _listed(value), KINDS)
    return _listed(value)


def _type1(settings: dict[str, Any]) -> float:
    """A list of the error spent states the level, at its end."""
    spent = settings.get("spending")
    return float(spent[-1]) if isinstance(spent, tuple) and spent else 0.025


def _efficacy_margin(settings: dict[str, Any]) -> float:
    return float(settings.get("efficacy_margin", 0))


Threshold = Annotated[Number, Field(ge=0.5, le=1)]
Thresholds = Annotated[tuple[Threshold, ...], BeforeValidator(_listed)]
Size = Annotated[Integer, Field(ge=10, le=MAX_PATIENTS)]


class Design(Settings):
    """Looks, stopping rules and enrolment. `docs/studies.md` explains each setting."""

    looks: Annotated[
        tuple[Size, ...], BeforeValidator(_listed), Field(min_length=1, max_length=MAX_LOOKS)
    ]
    efficacy: Thresholds = (0.98,)
    futility: Annotated[
        tuple[Annotated[Number, Field(gt=0, le=1)], ...], BeforeValidator(_listed)
    ] = (0.8,)
    spending: Annotated[tuple[Number, ...] | str, BeforeValidator(_spending)] = "obrien-fleming"
    type1: Number = Field(default_factory=_type1, gt=0, le=0.5, validate_default=True)
    alpha: Share = 0.05
    recommendation_alpha: Share | None = None
    efficacy_margin: Number = 0.0
    margin: Number = Field(default_factory=_efficacy_margin)
    futility_margin: Number = Field(default_factory=_efficacy_margin)
    small_subspace: Literal["widen", "stop"] = "widen"
    min_prevalence: Annotated[Number, Field(ge=0, lt=1)] | None = None
    max_prevalence: Annotated[Number, Field(gt=0, le=1)] = 0.95
    enrichment: Flag = True
    weights: Literal["population", "sample"] = "population"
    allocation: Annotated[Number, Field(ge=0.01, le=100)] = 1.0
    block_size: Annotated[Integer, Field(ge=2, le=1000)] | None = None
    accrual_rate: Positive | None = None
    outcome_delay: Annotated[Number, Field(ge=0)] = 0.0
    dropout: Annotated[Number, Field(ge=0, le=0.9)] = 0.0
    test: Annotated[str, BeforeValidator(known_test)] = "subgroups"
    stage_weights: Annotated[tuple[Weight, ...], BeforeValidator(_listed)] | None = None
    patients: Size | None = None
    dropout_rate: Annotated[Number, Field(ge=0)] = 0.0
    min_follow_up: Annotated[Number, Field(ge=0)] = 0.0
    strata: Names = ()
    subgroups: Annotated[tuple[str, ...] | dict[str, float], BeforeValidator(_subgroups)] = ()
    subgroup_kinds: Annotated[
        tuple[str, ...] | dict[str, tuple[str, ...]], BeforeValidator(_kinds)
    ] = ()
    seed: Seed | None = None
    assumed_benefit: Number | None = None
    futility_power: Share | None = None
    reestimation: Reestimation | None = None
    accrual_ramp: Annotated[Number, Field(ge=0)] = 0.0
    max_duration: Positive | None = None
    max_screened: Annotated[Integer, Field(ge=10, le=10**9)] | None = None
    events_in_subgroup: Flag = False
    time_cost: Positive | None = None
    time_unit: Caption | None = None

    def __hash__(self) -> int:
        return hash((self.looks, self.test))

    @model_validator(mode="before")
    @classmethod
    def _a_threshold_implies_its_test(cls, settings: Any) -> Any:
        implied = isinstance(settings, dict) and "efficacy" in settings
        return {"test": "posterior"} | settings if implied else settings

    @model_validator(mode="after")
    def _check(self) -> Self:
        looks = len(self.looks)
        if any(later <= earlier for earlier, later in pairwise(self.looks)):
            raise InputError(
                f"looks are total numbers of patients (or events) and must rise: {self.looks}."
            )
        if len(self.futility) not in (1, max(looks - 1, 1)):
            raise InputError(
                f"futility needs one threshold, or one for each look before the last ({looks - 1})."
            )
        if smallest_prevalence(self) >= self.max_prevalence:
            raise InputError("min_prevalence must be below max_prevalence.")
        if self.assumed_benefit is not None and self.assumed_benefit <= self.efficacy_margin:
            raise InputError(
                f"assumed_benefit must be above the efficacy_margin of {self.efficacy_margin:g}. "
                "It is an amount of benefit, whichever way the outcome runs."
            )
        if self.strata and not self.block_size:
            raise InputError("strata need a block_size: the blocks are permuted within each.")
        if self.block_size:
            treated = self.block_size * treated_share(self)
            if abs(treated - round(treated)) > 0.01 or not 0 < round(treated) < self.block_size:
                raise InputError(
                    f"a block_size of {self.block_size} cannot be split {self.allocation:g}:1."
                )
        for name, owner in foreign_settings(self.test).items():
            if getattr(self, name) != type(self).model_fields[name].default:
                raise InputError(f'{name} needs test = "{owner}".')
        efficacy_test(self).check()
        _check_sizes(self)
        _check_calendar(self)
        return self


def _check_sizes(design: Design) -> None:
    for name in ADAPTIVE:
        if getattr(design, name) and len(design.looks) == 1:
            raise InputError(f"{name} needs a look before the last.")
    for earlier, later in pairwise(design.looks) if (rule := design.reestimation) else ():
        if rule and not rule.between[0] <= later - earlier <= rule.between[1]:
            raise InputError(
                f"looks plans a stage of {later - earlier:,}, which is not between the limits of "
                f"reestimation, {list(rule.between)}. Those are for one stage, not for the total."
            )
    lower = "the largest stage of reestimation" if design.reestimation else "looks"
    if (most := largest_look(design)) > (design.patients or MAX_PATIENTS):
        raise InputError(
            f"the last look's {most:,} events can never come from {design.patients:,} patients. "
            f"Raise patients, or lower {lower}."
            if design.patients
            else f"a trial has at most {MAX_PATIENTS:,} patients. Lower {lower}."
        )


def _check_calendar(design: Design) -> None:
    for name in ("outcome_delay", "accrual_ramp", "max_duration", "time_cost"):
        if getattr(design, name) and design.accrual_rate is None:
            raise InputError(f"{name} needs accrual_rate, in the same unit of time.")
    if calendar_of(design).closes <= 0:
        raise InputError("max_duration leaves no time to enrol anyone who could be followed up.")
    if (design.max_screened or math.inf) < design.looks[0]:
        raise InputError("max_screened is below the size of the first look.")


def as_lines(settings: Mapping[str, Any]) -> str:
    """As they stand in a study file, for a message."""
    texts = (f'"{x}"' if isinstance(x, str) else f"{x:.15g}" for x in settings.values())
    return " and ".join(f"`{name} = {text}`" for name, text in zip(settings, texts, strict=True))


def efficacy_test(design: Design) -> EfficacyTest:
    return TESTS[design.test](design)


def planned_test(test: EfficacyTest, candidates: Callable[[], Candidates]) -> EfficacyTest:
    return test.planned(candidates, smallest_prevalence(test.design))


def treated_share(design: Design) -> float:
    return design.allocation / (1 + design.allocation)


def smallest_prevalence(design: Design) -> float:
    if design.min_prevalence is not None:
        return design.min_prevalence
    return 0.05 if design.small_subspace == "widen" else 0.1


def assumed_benefit(design: Design) -> float:
    return math.nan if design.assumed_benefit is None else design.assumed_benefit


def largest_look(design: Design) -> int:
    if rule := design.reestimation:
        return design.looks[0] + (len(design.looks) - 1) * rule.between[1]
    return design.looks[-1]


def most_patients(design: Design) -> int:
    return design.patients or largest_look(design)


def has_forecasts(design: Design) -> bool:
    return any(getattr(design, name) for name in ADAPTIVE)


def is_capped(design: Design) -> bool:
    return bool(design.max_duration or design.max_screened)


def calendar_of(design: Design) -> Calendar:
    pace = design.accrual_rate or 1.0, design.accrual_ramp
    waits = design.outcome_delay, design.min_follow_up
    caps = (float(x or math.inf) for x in (design.max_duration, design.max_screened))
    return Calendar(*pace, *waits, design.dropout_rate, most_patients(design), *caps)


def check_look(design: Design, look: Any) -> None:
    last = len(design.looks)
    if not (is_integer(look) and 1 <= look <= last):
        raise InputError(f"look should be an integer from 1 to {last}, not {look!r}.")


def require_suited(design: Design, family: Family) -> None:
    efficacy_test(design).require_suited(family)
    family.clock.require_suited(design, family.name)


def rules_at(design: Design, look: int, skipped: tuple[int, ...] = ()) -> Rules:
    """Looks are counted from 0."""
    test, last = replace(efficacy_test(design), skipped=skipped), look == len(design.looks) - 1
    return Rules(
        margin=design.margin,
        alpha=design.alpha,
        recommendation_alpha=design.recommendation_alpha or design.alpha,
        widens=design.small_subspace == "widen",
        min_prevalence=smallest_prevalence(design),
        max_prevalence=design.max_prevalence,
        efficacy=test.threshold(look),
        efficacy_margin=design.efficacy_margin,
        futility=1.0 if last else design.futility[min(look, len(design.futility) - 1)],
        futility_margin=design.futility_margin,
        enriches=design.enrichment,
        last=last,
        boundary=test.boundaries[look],
        stage_share=float(test.increments[look] / test.information[look]),
    )


def untesting(rules: Rules, design: Design, look: int) -> Rules:
    """For an extra look, before that planned one (from 0). It can only stop for futility."""
    futility = design.futility[min(look, len(design.futility) - 1)]
    return rules._replace(efficacy=1.0, boundary=math.inf, futility=futility, last=False)
