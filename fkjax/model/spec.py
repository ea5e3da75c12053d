"""The model as a user states it."""

import itertools
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from fkjax.errors import InputError, unknown
from fkjax.model.layout import Layout, Variable
from fkjax.model.prior import Prior
from fkjax.settings import Flag, Integer, Names, Number, Positive, Settings

MAX_CANDIDATE_KNOTS = 50
MAX_COEFFICIENTS = 2000
MAX_SUBGROUP_FACTORS = 8


class Model(Settings):
    """Variables, spline bases and priors. `docs/model.md` explains each setting."""

    method: Literal["fk", "fk-bma", "cutoff", "all-comers"] = "fk-bma"
    splines: Names = ()
    binaries: Names = ()
    cutoffs: dict[str, Number] = Field(default_factory=dict)
    prognostic_only: Names = ()
    degree: Annotated[Integer, Field(ge=1, le=3)] = 1
    candidate_knots: Annotated[Integer, Field(ge=0, le=MAX_CANDIDATE_KNOTS)] = 5
    pinned: Flag = True
    knot_rate: Positive = 3.0
    term_rate: Positive = 3.0
    coef_variance: Positive | None = None
    prognostic_scale: Positive | None = None
    predictive_scale: Positive | None = None
    noise_shape: Positive = 0.01
    noise_rate: Positive = 0.01

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @property
    def biomarkers(self) -> tuple[str, ...]:
        """The columns that the model reads, in order of first mention."""
        names = [factor for name in self.splines + self.binaries for factor in _factors(name)]
        return tuple(dict.fromkeys([*names, *self.cutoffs]))

    @property
    def binary_biomarkers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(factor for name in self.binaries for factor in _factors(name)))

    @property
    def predictive_biomarkers(self) -> tuple[str, ...]:
        """Those on which the treatment effect may depend."""
        used = {factor for v in layout_of(self).variables if v.predictive for factor in v.factors}
        return tuple(self.biomarkers[factor] for factor in sorted(used))

    @model_validator(mode="before")
    @classmethod
    def _cutoffs_imply_their_method(cls, settings: Any) -> Any:
        implied = isinstance(settings, dict) and settings.get("cutoffs")
        return {"method": "cutoff"} | settings if implied else settings

    @model_validator(mode="after")
    def _check_variables(self) -> Self:
        names = self.splines + self.binaries
        products = [sorted(_factors(name)) for name in names]
        for name, product in zip(names, products, strict=True):
            if products.count(product) > 1:
                raise InputError(f"the variable {name!r} is given twice. Name it once.")
        for name in self.prognostic_only:
            if sorted(_factors(name)) not in products:
                raise unknown("prognostic-only variable (list it as spline or binary)", name, names)
        for name in self.binary_biomarkers:
            if name in self.splines or name in self.cutoffs:
                raise InputError(f"{name!r} is given both as binary and as continuous.")
        return self

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method != "cutoff" and self.cutoffs:
            raise InputError(f"cutoffs need the method 'cutoff', not {self.method!r}.")
        if self.method == "cutoff":
            if not (self.cutoffs or self.binaries):
                raise InputError("the method 'cutoff' needs at least one cutoff.")
            for name in self.splines + tuple(n for n in self.binaries if "*" in n):
                if _variable(self, name).predictive:
                    raise InputError(
                        f"the method 'cutoff' crosses cutoffs and binary biomarkers; it has no "
                        f"term for {name!r}. Give it a cutoff, make it prognostic-only or drop it."
                    )
        if self.coef_variance and (self.prognostic_scale or self.predictive_scale):
            raise InputError(
                "give either coef_variance (in the outcome's units) or prognostic_scale and "
                "predictive_scale (in standard deviations of the outcome), not both."
            )
        if (columns := layout_of(self).columns) > MAX_COEFFICIENTS:
            raise InputError(
                f"the model has {columns:,} coefficients and the limit is {MAX_COEFFICIENTS:,}. "
                "Use fewer variables or candidate knots."
            )
        return self


def layout_of(model: Model) -> Layout:
    variables = [_variable(model, name) for name in model.splines + model.binaries]
    if model.method == "cutoff":
        variables = _subgroups(model) + [v for v in variables if not v.predictive]
    degree, candidates = (model.degree, model.candidate_knots) if model.splines else (1, 0)
    fixed = not variables or (candidates == 0 and model.method != "fk-bma")
    return Layout(model.biomarkers, tuple(variables), degree, candidates, model.pinned, fixed)


def prior_of(model: Model, scales: tuple[float, float] = (2.0, 1.0)) -> Prior:
    """`scales` are the family's defaults, prognostic and predictive."""
    raw_sd = model.coef_variance and model.coef_variance**0.5
    return Prior(
        knot_rate=model.knot_rate,
        term_rate=model.term_rate,
        averaged=model.method == "fk-bma",
        adaptive=raw_sd is None,
        prognostic_sd=raw_sd or model.prognostic_scale or scales[0],
        predictive_sd=raw_sd or model.predictive_scale or scales[1],
        noise_shape=model.noise_shape,
        noise_rate=model.noise_rate,
    )


def _variable(model: Model, name: str) -> Variable:
    factors = _factors(name)
    prognostic_only = sorted(factors) in [sorted(_factors(n)) for n in model.prognostic_only]
    return Variable(
        name="*".join(factors),
        factors=tuple(model.biomarkers.index(factor) for factor in factors),
        binary=name in model.binaries,
        predictive=model.method != "all-comers" and not prognostic_only,
    )


def _subgroups(model: Model) -> list[Variable]:
    """The full factorial of the cutoff indicators and the binary biomarkers."""
    indicators = [(f"{name}>{cut:.15g}", name, cut) for name, cut in model.cutoffs.items()]
    indicators += [(n, n, 0.5) for n in model.binaries if _variable(model, n).predictive]
    if len(indicators) > MAX_SUBGROUP_FACTORS:
        raise InputError(f"a cutoff model crosses at most {MAX_SUBGROUP_FACTORS} biomarkers.")
    variables = []
    for size in range(1, len(indicators) + 1):
        for crossed in itertools.combinations(indicators, size):
            labels, names, cuts = zip(*crossed, strict=True)
            factors = tuple(model.biomarkers.index(name) for name in names)
            variables.append(Variable("*".join(labels), factors, True, True, cuts))
    return variables


def _factors(variable: str) -> list[str]:
    factors = [factor.strip() for factor in variable.split("*")]
    if not all(factors):
        raise InputError(f"cannot read the variable {variable!r}. Write a product as 'a*b'.")
    return factors
