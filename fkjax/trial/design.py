"""The design as a user states it, and as the traced values that the rules read."""

from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from jax.typing import ArrayLike
from pydantic import BeforeValidator, Field, model_validator

from fkjax.errors import InputError, unknown
from fkjax.families.family import Family
from fkjax.settings import Flag, Integer, Names, Number, Positive, Settings, Share
from fkjax.trial.boundaries import lan_demets, spending_boundaries

MAX_LOOKS = 100
MAX_PATIENTS = 100_000
TEST_SETTINGS = ("spending", "stage_weights")  # that only the randomisation test has
_SHAPES = ("obrien-fleming", "pocock")
_LEAST_SHARE = 1e-4  # of the information, in one stage


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, list | tuple | range) else (value,)


def _spelling(value: Any) -> Any:
    return "randomisation" if value == "randomization" else value


def _spending(value: Any) -> Any:
    if not isinstance(value, str):
        return _listed(value)
    if value not in _SHAPES:
        raise unknown("spending function (or give a list of cumulative errors)", value, _SHAPES)
    return value


Threshold = Annotated[Number, Field(ge=0.5, le=1)]
Thresholds = Annotated[tuple[Threshold, ...], BeforeValidator(_listed)]
Size = Annotated[Integer, Field(ge=10, le=MAX_PATIENTS)]


class Rules(NamedTuple):
    """The rules of one look. Margins are amounts of benefit."""

    margin: ArrayLike
    alpha: ArrayLike
    recommendation_alpha: ArrayLike
    widens: ArrayLike
    min_prevalence: ArrayLike
    max_prevalence: ArrayLike
    efficacy: ArrayLike
    efficacy_margin: ArrayLike
    futility: ArrayLike
    futility_margin: ArrayLike
    enriches: ArrayLike
    last: ArrayLike
    boundary: ArrayLike  # for the randomisation test's z; infinite if there is none
    stage_share: ArrayLike  # of the information so far


class Design(Settings):
    """Looks, stopping rules and enrolment. `docs/studies.md` explains each setting."""

    looks: Annotated[
        tuple[Size, ...], BeforeValidator(_listed), Field(min_length=1, max_length=MAX_LOOKS)
    ]
    efficacy: Thresholds = (0.98,)
    futility: Annotated[
        tuple[Annotated[Number, Field(gt=0, le=1)], ...], BeforeValidator(_listed)
    ] = (0.8,)
    type1: Annotated[Number, Field(gt=0, le=0.5)] = 0.05
    alpha: Share = 0.05
    recommendation_alpha: Share | None = None
    margin: Number = 0.0
    efficacy_margin: Number = 0.0
    futility_margin: Number = 0.0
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
    test: Annotated[Literal["posterior", "randomisation"], BeforeValidator(_spelling)] = "posterior"
    spending: Annotated[tuple[Number, ...] | str, BeforeValidator(_spending)] = "obrien-fleming"
    stage_weights: Annotated[tuple[Positive, ...], BeforeValidator(_listed)] | None = None
    patients: Size | None = None
    dropout_rate: Annotated[Number, Field(ge=0)] = 0.0
    min_follow_up: Annotated[Number, Field(ge=0)] = 0.0
    strata: Names = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        looks = len(self.looks)
        if any(later <= earlier for earlier, later in pairwise(self.looks)):
            raise InputError(
                f"looks are total numbers of patients (or events) and must rise: {self.looks}."
            )
        if len(self.efficacy) not in (1, looks) and self.test == "posterior":
            raise InputError(f"efficacy needs one threshold, or one for each of the {looks} looks.")
        if len(self.futility) not in (1, max(looks - 1, 1)):
            raise InputError(
                f"futility needs one threshold, or one for each look before the last ({looks - 1})."
            )
        if smallest_prevalence(self) >= self.max_prevalence:
            raise InputError("min_prevalence must be below max_prevalence.")
        if self.patients and self.looks[-1] > self.patients:
            raise InputError(
                f"the last look's {self.looks[-1]:,} events can never come from {self.patients:,} "
                "patients. Raise patients, or lower looks."
            )
        if self.outcome_delay and self.accrual_rate is None:
            raise InputError("outcome_delay needs accrual_rate, in the same unit of time.")
        if self.strata and not self.block_size:
            raise InputError("strata need a block_size: the blocks are permuted within each.")
        if self.block_size:
            treated = self.block_size * treated_share(self)
            if abs(treated - round(treated)) > 0.01 or not 0 < round(treated) < self.block_size:
                raise InputError(
                    f"a block_size of {self.block_size} cannot be split {self.allocation:g}:1."
                )
        return self

    @model_validator(mode="after")
    def _check_test(self) -> Self:
        looks, spent = len(self.looks), self.spending
        if self.test == "posterior":
            for name in TEST_SETTINGS:
                if getattr(self, name) != type(self).model_fields[name].default:
                    raise InputError(f'{name} needs test = "randomisation".')
            return self
        if self.stage_weights and len(self.stage_weights) != looks:
            raise InputError(f"stage_weights needs one weight for each of the {looks} looks.")
        if np.diff(information(self), prepend=0).min() < _LEAST_SHARE:
            raise InputError(
                f"a stage has less than {_LEAST_SHARE:g} of the information. Drop its look, or "
                "give it more in stage_weights."
            )
        if isinstance(spent, tuple) and not (
            len(spent) == looks
            and all(earlier <= later for earlier, later in pairwise((0, *spent)))
            and np.isclose(spent[-1], self.type1, rtol=1e-6, atol=0)
        ):
            raise InputError(
                f"spending lists the error spent up to each of the {looks} looks, so it never "
                f"falls and ends at type1 ({self.type1:g}). It is {list(spent)}."
            )
        return self


def treated_share(design: Design) -> float:
    return design.allocation / (1 + design.allocation)


def smallest_prevalence(design: Design) -> float:
    if design.min_prevalence is not None:
        return design.min_prevalence
    return 0.05 if design.small_subspace == "widen" else 0.1


def most_patients(design: Design) -> int:
    return design.patients or design.looks[-1]


def require_testable(design: Design, family: Family) -> None:
    if design.test == "randomisation" and design.efficacy_margin and not family.shifts:
        raise InputError(
            f"the randomisation test cannot take an efficacy_margin off a {family.name} outcome. "
            'Set it to 0, or use test = "posterior".'
        )


def require_suited(design: Design, family: Family) -> None:
    """Looks count either patients or events, and each way has its own settings."""
    require_testable(design, family)
    by_events, by_patients = (
        ("patients", "dropout_rate", "min_follow_up"),
        ("dropout", "outcome_delay"),
    )
    own, others = (by_events, by_patients) if family.follows_up else (by_patients, by_events)
    for name in others:
        if getattr(design, name):
            raise InputError(
                f"{name} does not apply to a {family.name} outcome, which has {', '.join(own)}."
            )
    if family.follows_up and not (design.patients and design.accrual_rate):
        raise InputError(
            f"the looks of a {family.name} trial count events, so it needs patients and "
            "accrual_rate."
        )


def information(design: Design) -> tuple[float, ...]:
    """The share that each look has reached, by the stages' weights."""
    weights = design.stage_weights
    totals = np.cumsum(np.square(weights)) if weights else np.array(design.looks)
    return tuple((totals / totals[-1]).tolist())


def errors_spent(design: Design) -> tuple[float, ...]:
    if isinstance(design.spending, str):
        return lan_demets(design.spending, design.type1, information(design))
    return design.spending


def boundaries(design: Design) -> tuple[float, ...]:
    if design.test == "posterior":
        return (np.inf,) * len(design.looks)
    return spending_boundaries(information(design), errors_spent(design))


def rules_at(design: Design, look: int) -> Rules:
    """For a look counted from 0."""
    last, shares = look == len(design.looks) - 1, (0, *information(design))
    threshold = design.efficacy[min(look, len(design.efficacy) - 1)]
    return Rules(
        margin=design.margin,
        alpha=design.alpha,
        recommendation_alpha=design.recommendation_alpha or design.alpha,
        widens=design.small_subspace == "widen",
        min_prevalence=smallest_prevalence(design),
        max_prevalence=design.max_prevalence,
        efficacy=threshold if design.test == "posterior" else 1.0,
        efficacy_margin=design.efficacy_margin,
        futility=1.0 if last else design.futility[min(look, len(design.futility) - 1)],
        futility_margin=design.futility_margin,
        enriches=design.enrichment,
        last=last,
        boundary=boundaries(design)[look],
        stage_share=1 - shares[look] / shares[look + 1],
    )
