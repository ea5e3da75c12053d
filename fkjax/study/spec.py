"""A study as a user states it: a population, scenarios, methods and a design."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from fkjax.data.naming import require_known
from fkjax.data.outcomes.ordered import require_direction, with_levels
from fkjax.errors import InputError, looked_up, require_among, within
from fkjax.families.family import FAMILIES, Family, family_named
from fkjax.io.numerals import numbers_in
from fkjax.model.formula import Formula
from fkjax.model.function import Function
from fkjax.model.spec import Model, Settled, parts_of, stated_of
from fkjax.model.words import ZERO_ONE, Levels, TwoLevels
from fkjax.settings import (
    Caption,
    Flag,
    Integer,
    Label,
    Labels,
    Names,
    Number,
    Numbers,
    Positive,
    Settings,
    Share,
    Weight,
    from_numpy,
)
from fkjax.study.columns import DataColumns
from fkjax.study.noise import NamedNoise, Noise
from fkjax.study.population import Biomarker, Population, stated_levels
from fkjax.tables.options import MAX_VISITS, EventColumns
from fkjax.trial.design import ADAPTIVE, Design, require_suited
from fkjax.trial.efficacy.members import foreign_settings
from fkjax.wording.direction import Direction

MAX_SCENARIOS = 200
ARM_NAMES = ("treated", "arm")  # in a formula for the sd
LEAVING_NAMES = (*ARM_NAMES, "last", "unseen")  # in one for leaving: the last value, and the next
_FORMULAS = {"effect": (), "baseline": (), "sd": ARM_NAMES, "leaving": LEAVING_NAMES}
_OPTIONAL = [name for name, field in Design.model_fields.items() if field.default is None]


def _expression(value: Any) -> Any:
    if isinstance(value, bool) or not (isinstance(value, str | int | float) or callable(value)):
        raise ValueError(f"should be a formula in quotes or a number, not {value!r:.60}.")
    return value if callable(value) else str(value)


def _spread(value: Any) -> Any:
    value = from_numpy(value)
    if isinstance(value, str) or callable(value):
        return value
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < np.inf):
        raise ValueError(f"should be greater than 0, or a formula in quotes, not {value!r:.60}.")
    return float(value)


def _generating(function: Any) -> Function | None:
    return None if function is None else Function.of(function, observed=False)


# A formula, or a JAX function of a mapping from biomarker names to arrays.
Expression = Annotated[str | Callable[..., Any], BeforeValidator(_expression)]
Spread = Annotated[float | str | Callable[..., Any], BeforeValidator(_spread)]
Adherence = Annotated[Number, Field(gt=0, le=1)]
Dispersion = Annotated[Number, Field(ge=0, le=50)]


class Outcome(Settings):
    """How a simulated patient's outcome comes about. `docs/studies.md` explains each setting."""

    sd: Spread | None = None
    baseline: Expression = "0"
    lower_is_better: Flag | None = None
    noise: NamedNoise = Noise(distribution="normal")
    pilot_column: str | None = None
    drift: Number = 0.0
    family: str = "gaussian"
    median: Positive | None = None
    shape: Annotated[Number, Field(ge=0.1, le=10)] = 1.0
    pilot_event: str | None = None
    pilot_start: str | None = None
    visits: Annotated[dict[Label, Number], Field(max_length=MAX_VISITS)] = Field(
        default_factory=dict
    )
    correlation: Annotated[Number, Field(ge=0, lt=1)] = 0.7
    leaving: str | None = None
    adherence: Adherence = 1.0
    dispersion: Dispersion = 0.0
    probabilities: Numbers = ()
    utilities: Numbers = ()
    model: Annotated[Any, BeforeValidator(_generating)] = None
    label: Caption | None = None
    unit: Caption | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        family = family_named(self.family)
        _refuse_others_settings(self, family, self.model)
        for scale in {"sd", "median"} & set(family.generator.settings):
            if getattr(self, scale) is None and self.pilot_column is None and not self.model:
                raise InputError(f"the setting {scale!r} is missing. Give it, or a pilot_column.")
        if "probabilities" in family.generator.settings:
            _check_levels(self)
        if self.pilot_column is not None and self.median is not None:
            raise InputError("give either a median or a pilot_column of real times, not both.")
        halved = (self.pilot_column is None) != (self.pilot_event is None)
        if halved and "pilot_event" in family.generator.settings:
            raise InputError("real times need both pilot_column and pilot_event.")
        if self.pilot_start and not self.pilot_column:
            raise InputError("pilot_start needs the pilot_column in which the times end.")
        if "correlation" in self.model_dump(exclude_defaults=True) and not self.visits:
            raise InputError("correlation is that of one visit with the next, so it needs visits.")
        return self


def _refuse_others_settings(stated: Settings, family: Family, model: Any) -> None:
    special = {name for each in FAMILIES.values() for name in each.generator.settings}
    for name in (name for name in stated.model_dump(exclude_defaults=True) if name in special):
        if name not in family.generator.settings:
            raise InputError(f"{name} does not apply to the {family.name} family.")
        if model and name not in ("leaving", "utilities"):
            raise InputError(f"{name} does not apply where a model makes the outcomes. Drop it.")


def _check_levels(outcome: Outcome) -> None:
    if not (count := _level_count(outcome)):
        raise InputError(
            "the model's 'y' must have a few levels, as a Categorical or an OrderedLogistic has."
            if outcome.model
            else "the setting 'probabilities' is missing: the controls' shares, from the lowest up."
        )
    if (shares := outcome.probabilities) and (min(shares) <= 0 or abs(sum(shares) - 1) > 0.011):
        raise InputError(
            f"the probabilities should each be above 0, and add up to 1. They make {sum(shares):g}."
        )
    with_levels(list(map(str, range(count))), outcome.utilities)
    require_direction(outcome.utilities, outcome.lower_is_better)


def _level_count(outcome: Outcome) -> int:
    return (outcome.model.levels or 0) if outcome.model else len(outcome.probabilities)


class Scenario(Settings):
    """A true effect (treated minus control), and any departure from the study's outcome.

    Its formulas may use `parameters`, which each trial draws afresh from their distributions.
    `weight` is its prior weight among the scenarios.
    """

    effect: Expression
    baseline: Expression | None = None
    sd: Spread | None = None
    predictive: Names | None = None
    description: str = ""
    noise: NamedNoise | None = None
    drift: Number | None = None
    delay: Annotated[Number, Field(ge=0)] = 0.0
    parameters: dict[str, Biomarker] = Field(default_factory=dict)
    weight: Weight | None = None
    leaving: str | None = None
    adherence: Adherence | None = None
    dispersion: Dispersion | None = None


class Method(Model):
    """A model, and any settings of the study's design that differ for it."""

    design: dict[str, Any] = Field(default_factory=dict)
    calibrated: str = ""  # the mark of a design whose threshold was calibrated

    __hash__ = Model.__hash__

    @property
    def model(self) -> Model:
        return Model(**self.model_dump(exclude={"design", "calibrated"}, exclude_unset=True))


class Sizing(Settings):
    """What `search` chose a method's size for, which its protocol then states."""

    method: Label
    patients: Integer
    power: Share
    scenarios: Labels


class Study(Settings):
    """All that a simulation needs. `docs/studies.md` explains each setting."""

    name: str = "study"
    description: str = ""
    population: Population
    outcome: Outcome
    design: Design
    scenarios: Annotated[dict[Label, Scenario], Field(min_length=1, max_length=MAX_SCENARIOS)]
    methods: Annotated[dict[Label, Method], Field(min_length=1)]
    data: DataColumns = DataColumns()
    sizing: Sizing | None = None

    def vary(self, method: str, /, **settings: Any) -> Self:
        """A copy in which one method has other settings, of its model or of its design."""
        old = method_of(self, method)
        require_among("setting", settings, [*Model.model_fields, *Design.model_fields])
        design = {name: settings.pop(name) for name in Design.model_fields if name in settings}
        new = old.replace(**settings, design=old.design | design)
        return self.replace(methods=self.methods | {method: new})

    @field_validator("methods", mode="before")
    @classmethod
    def _models_as_methods(cls, methods: Any) -> Any:
        if not isinstance(methods, dict):
            return methods
        return {
            name: stated_of(each) if type(each) in (Model, Settled) else each
            for name, each in methods.items()
        }

    @field_validator("methods")
    @classmethod
    def _read_as_factors(cls, methods: dict[str, Method], info: ValidationInfo) -> Any:
        """Those categorical biomarkers that only a likelihood reads."""
        factors = getattr(info.data.get("population"), "factors", ())

        def settle(method: Method) -> Method:
            more = [x for x in method.likelihood_only if x in factors and x not in method.factors]
            return method.replace(factors=[*method.factors, *more]) if more else method

        return {name: settle(method) for name, method in methods.items()}

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if not (model := self.outcome.model):
            return self
        shortens = family_of(self).generator.shortens
        known = "treated", *["exposure"] * shortens
        self._require("outcome.model", [name for name in model.reads if name not in known])
        dropout = any(design_of(self, name).dropout for name in self.methods)
        if shortens and dropout and "exposure" not in model.reads:
            raise model.refusal('must scale its counts by patients["exposure"], as some drop out.')
        return self

    @model_validator(mode="after")
    def _check_scenarios(self) -> Self:
        names, levels = self.population.names, written_levels(self, stated_levels(self.population))
        _check_formulas("outcome", self.outcome, names, levels)
        for label, scenario in self.scenarios.items():
            for name, law in scenario.parameters.items():
                if name in (*names, *ARM_NAMES, "pi") or not name.isidentifier() or law.levels:
                    raise InputError(
                        f"scenarios.{label}.parameters: {name!r} must be a number, with a plain "
                        "name that no biomarker has."
                    )
            _check_formulas(f"scenarios.{label}", scenario, (*names, *scenario.parameters), levels)
            with within(f"scenarios.{label}"):
                _refuse_others_settings(scenario, family_of(self), self.outcome.model)
            outcome = outcome_of(self, label)
            if outcome.sd is None and outcome.noise.distribution != "normal":
                raise InputError(f"scenario {label!r} has a noise, which needs an sd.")
            if (outcome.visits or outcome.leaving) and outcome.pilot_column:
                raise InputError("visits and leaving need simulated outcomes, and no pilot_column.")
            if outcome.leaving and not any(design_of(self, name).dropout for name in self.methods):
                raise InputError("leaving says who drops out. Say how many, as design.dropout.")
            for variable in scenario.predictive or ():
                self._require(f"scenarios.{label}.predictive", parts_of(variable))
        return self

    @model_validator(mode="after")
    def _check_pilot_column(self) -> Self:
        if (column := self.outcome.pilot_column) is not None and not self.population.pilot:
            raise InputError("outcome.pilot_column needs a pilot cohort, in population.pilot.")
        if column in self.population.names:
            raise InputError(f"outcome.pilot_column: {column!r} is a biomarker too.")
        return self

    @model_validator(mode="after")
    def _check_methods(self) -> Self:
        binary, factors = self.population.binary, self.population.factors
        for label, method in self.methods.items():
            self._require(f"methods.{label}", method.biomarkers)
            for name in method.biomarkers:
                if name in method.binary_biomarkers and name not in binary:
                    raise InputError(f"methods.{label}: {name!r} is not a binary biomarker.")
                if name in binary and (name in method.splines or name in method.cutoffs):
                    raise InputError(f"methods.{label}: {name!r} is binary. List it in binaries.")
                if (name in factors) != (name in method.factors):
                    fault = (
                        "categorical. List it in factors" if name in factors else "not categorical"
                    )
                    raise InputError(f"methods.{label}: {name!r} is {fault}.")
            with within(f"methods.{label}.design"):
                require_suited(design := design_of(self, label), family_of(self))
                kind = "binary or categorical biomarker in strata"
                require_among(kind, design.strata, binary + factors)
        self._require("data.columns", self.data.columns)
        data, names = self.data, self.population.names
        columns = [data.outcome, data.treatment, *(data.columns.get(n, n) for n in names)]
        columns += event_columns(self, data).columns
        columns += [*data.id[-1:], *self.outcome.visits]
        for name in columns:
            if columns.count(name) > 1:
                raise InputError(f"data: two of the trial's columns would be named {name!r}.")
        require_known(data, [*columns, *names])
        require_among("binary biomarker in data.levels", data.levels, binary)
        return self

    def _require(self, place: str, biomarkers: Any) -> None:
        with within(place):
            require_among("biomarker", biomarkers, self.population.names)


def _check_formulas(place: str, stated: Settings, names: tuple[str, ...], levels: Levels) -> None:
    unused = set(getattr(stated, "parameters", ()))
    for part, more in _FORMULAS.items():
        if isinstance(text := getattr(stated, part, None), str):
            with within(f"{place}.{part}"):
                unused -= set(Formula.of(text, names + more, levels).names)
        elif callable(text):
            unused.clear()
    for name in sorted(unused):
        raise InputError(f"{place}.parameters: no formula of this scenario uses {name!r}.")


def written_levels(study: Study, factors: Levels) -> Levels:
    """As formulas see them: those of the factors, and the labels that `data` gives to 0 and 1."""
    labels = study.data.levels.items()
    return {**factors} | {name: TwoLevels(x, numbers_in(x) or ZERO_ONE) for name, x in labels}


def labels_in_use(study: Study) -> dict[str, tuple[str, ...]]:
    """Those of `data.levels` on which the meaning of some formula rests."""
    names, levels = study.population.names, written_levels(study, stated_levels(study.population))
    texts = [(text, ()) for method in study.methods for text in design_of(study, method).subgroups]
    for part in (study.outcome, *study.scenarios.values()):
        own = [getattr(part, name, None) for name in _FORMULAS]
        texts += [(x, getattr(part, "parameters", ())) for x in own if isinstance(x, str)]
    coded = {n for n, x in study.data.levels.items() if numbers_in(x) not in (None, ZERO_ONE)}
    used = set[str]()
    for text, parameters in texts if study.data.levels else ():
        formula = Formula.of(text, (*names, *parameters, *LEAVING_NAMES), levels, lenient=True)
        used |= formula.labelled | (formula.compared & coded)
    return {name: labels for name, labels in study.data.levels.items() if name in used}


def design_of(study: Study, method: str) -> Design:
    shared, changes = study.design, dict(method_of(study, method).design)
    if isinstance(changes.get("interim_looks"), bool) and not changes.pop("interim_looks"):
        changes["looks"] = np.ravel(changes.get("looks", shared.looks))[-1:]
    if "efficacy" in changes and "test" not in shared.model_fields_set:
        changes.setdefault("test", "posterior")
    off = [name for name in _OPTIONAL if changes.get(name) is False]
    # A method inherits no setting of another test, and a single look none that needs several.
    unsuited = [*foreign_settings(changes["test"])] if "test" in changes else []
    if "looks" in changes and np.size(changes["looks"]) == 1:
        by_look = "spending", "stage_weights", "futility"
        unsuited += [*ADAPTIVE, *(n for n in by_look if np.size(getattr(shared, n)) > 1)]
    if "spending" in unsuited and not isinstance(shared.spending, str):
        changes.setdefault("type1", shared.type1)  # which that list may have stated
    changes = {name: Design.model_fields[name].default for name in unsuited} | changes
    design = shared.replace(**changes | dict.fromkeys(off))
    if study.methods[method].method == "all-comers":  # whose subspace is everyone or no one
        return design.replace(
            small_subspace="widen", enrichment=False, subgroups=(), subgroup_kinds=()
        )
    return design


def outcome_of(study: Study, scenario: str) -> Outcome:
    """The study's outcome, with the scenario's own departures."""
    own = {name: value for name, value in study.scenarios[scenario] if value not in (None, "")}
    return study.outcome.model_copy(update={n: own[n] for n in Outcome.model_fields if n in own})


def method_of(study: Study, name: str) -> Method:
    return looked_up("method", name, study.methods)


def family_of(study: Study) -> Family:
    """As the study's patients are analysed."""
    family, outcome = family_named(study.outcome.family), study.outcome
    if not (count := "probabilities" in family.generator.settings and _level_count(outcome)):
        return family
    if len(labels := study.data.outcome_levels or tuple(map(str, range(count)))) != count:
        raise InputError(f"data.outcome_levels has {len(labels)} labels, for {count} levels.")
    return with_levels(labels, outcome.utilities)


def direction_of(study: Study) -> Direction:
    return Direction.of(family_of(study), study.outcome.lower_is_better)


def own_columns(study: Study) -> tuple[str, ...]:
    """The columns in which a pilot cohort has its real outcomes."""
    return tuple(filter(None, (study.outcome.pilot_column, study.outcome.pilot_event)))


def event_columns(study: Study, data: DataColumns) -> EventColumns:
    family, stated = family_of(study), EventColumns.of(data)
    usual: dict[str, Any] = {"outcome_levels": family.levels}
    if "event" in family.columns and not data.censored:
        usual["event"] = "event"
    if family.generator.shortens and any(design_of(study, x).dropout for x in study.methods):
        usual["exposure"] = "exposure"
    return stated._replace(
        **{name: getattr(stated, name) or x or None for name, x in usual.items()}
    )
