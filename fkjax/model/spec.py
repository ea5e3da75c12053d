"""The model as a user states it."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from fkjax.errors import InputError, unknown, within
from fkjax.model.function import SUPPLIED, Function, Lost
from fkjax.model.layout import Layout, Variable
from fkjax.model.prior import Prior
from fkjax.settings import Flag, Integer, Names, Number, Positive, Settings

MAX_CANDIDATE_KNOTS = 50
MAX_COEFFICIENTS = 2000
MAX_CROSSED = 8
_UNSETTLED = ("",)  # the levels of a factor until patients have been read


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
    factors: Names = ()
    analysis: str = "sampler"
    likelihood: Any = None
    likelihood_only: Names = ()

    def __hash__(self) -> int:
        return hash((self.model_dump_json(exclude={"likelihood"}), self.likelihood))

    @property
    def biomarkers(self) -> tuple[str, ...]:
        """The columns that the model reads, in order of first mention."""
        names = [part for name in self.splines + self.binaries for part in parts_of(name)]
        return tuple(dict.fromkeys([*names, *self.cutoffs, *self.factors, *self.likelihood_only]))

    @property
    def binary_biomarkers(self) -> tuple[str, ...]:
        """The biomarkers that have two values."""
        return tuple(dict.fromkeys(part for name in self.binaries for part in parts_of(name)))

    @property
    def predictive_biomarkers(self) -> tuple[str, ...]:
        """The biomarkers on which the treatment effect may depend."""
        layout = layout_of(self)
        used = {j for v in layout.variables if v.predictive for j in v.biomarkers}
        return tuple(layout.biomarkers[j] for j in sorted(used))

    @model_validator(mode="before")
    @classmethod
    def _cutoffs_imply_their_method(cls, settings: Any) -> Any:
        implied = isinstance(settings, dict) and settings.get("cutoffs")
        return {"method": "cutoff"} | settings if implied else settings

    @model_validator(mode="before")
    @classmethod
    def _try_the_likelihood(cls, settings: Any) -> Any:
        return with_likelihood(settings) if isinstance(settings, dict) else settings

    @model_validator(mode="after")
    def _check_variables(self) -> Self:
        names = self.splines + self.binaries
        others = {part for name in names for part in parts_of(name)} | set(self.cutoffs)
        for name in others & set(self.factors):
            raise InputError(f"the factor {name!r} cannot also be in another variable.")
        products = [sorted(parts_of(name)) for name in names] + [[name] for name in self.factors]
        names += self.factors
        for name, product in zip(names, products, strict=True):
            if products.count(product) > 1:
                raise InputError(f"the variable {name!r} is given twice. Name it once.")
        for name in self.prognostic_only:
            if name not in names and sorted(parts_of(name)) not in products:
                kind = "prognostic-only variable (list it as spline, binary or factor)"
                raise unknown(kind, name, names)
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
            products = tuple(name for name in self.binaries if len(parts_of(name)) > 1)
            for name in self.splines + products + modelled_factors(self):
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
                "Use fewer variables, levels or candidate knots."
            )
        return self


class Settled(Model):
    """A model with what only patients can tell: its factors' levels, and what was imputed."""

    levels: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    imputed: Names = ()  # each has an indicator, after the stated biomarkers

    __hash__ = Model.__hash__

    @property
    def biomarkers(self) -> tuple[str, ...]:
        return (*super().biomarkers, *map(indicator_of, self.imputed))


def settled(
    model: Model, levels: Mapping[str, Sequence[str]], imputed: Iterable[str] = ()
) -> Model:
    """With none of either, this is the model as it was stated."""
    stated = stated_of(model)
    own = {name: tuple(levels[name]) for name in model.factors if name in levels}
    flagged = [name for name in imputed if name in model.biomarkers and name not in model.factors]
    return Settled(**stated, levels=own, imputed=flagged) if own or flagged else Model(**stated)


def with_likelihood(settings: dict[str, Any], afresh: bool = False) -> dict[str, Any]:
    """With any likelihood tried, and the columns that it reads and that have no term.

    One by which it indexes is a factor.
    """
    given, earlier = settings.get("likelihood"), _listed(settings.get("likelihood_only"))
    if isinstance(given, Lost) or (given is None and not earlier):
        return settings
    factors = _listed(settings.get("factors"))
    own = [name for name in factors if name not in earlier]
    if given is None:
        return settings | {"factors": own, "likelihood_only": ()}
    with within("likelihood"):
        function = (Function if afresh else Function.of)(given, observed=True)
    named = mentioned(settings | {"factors": own, "likelihood_only": ()})
    only = [name for name in function.reads if name not in (*named, *SUPPLIED)]
    own += [name for name in only if name in (*function.indices, *factors)]
    return settings | {"likelihood": function, "likelihood_only": only, "factors": own}


def modelled_factors(model: Model) -> tuple[str, ...]:
    return tuple(name for name in model.factors if name not in model.likelihood_only)


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else [*names] if isinstance(names, Collection) else []


def stated_of(model: Model) -> dict[str, Any]:
    return model.model_dump(include=set(Model.model_fields), exclude_unset=True)


def require_splitting(model: Model, names: Sequence[str], x: Any) -> None:
    """Each cutoff must have some of the patients `x` to either side."""
    for name, cutoff in model.cutoffs.items():
        values = x[:, names.index(name)]
        if not values.min() <= cutoff < values.max():
            raise InputError(
                f"the cutoff {cutoff:g} does not split {name!r}, which runs from "
                f"{values.min():g} to {values.max():g}."
            )


def indicator_of(biomarker: str) -> str:
    return f"missing({biomarker})"


def layout_of(model: Model) -> Layout:
    names = model.splines + model.binaries + modelled_factors(model)
    variables = [_variable(model, name) for name in names]
    for name in map(indicator_of, model.imputed if isinstance(model, Settled) else ()):
        variables.append(Variable(name, (model.biomarkers.index(name),), True, False))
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


@cache
def parts_of(variable: str) -> tuple[str, ...]:
    """The biomarkers of a product. Backticks keep a name whole."""
    parts = [part.strip() for part in re.split(r"\*(?=[^`]*(?:`[^`]*`[^`]*)*$)", variable)]
    if not all(part.strip("`") for part in parts):
        raise InputError(f"cannot read the variable {variable!r}. Write a product as 'a*b'.")
    return tuple(part[1:-1] if part[0] == part[-1] == "`" else part for part in parts)


def with_exact_names(
    settings: Mapping[str, Any], is_column: Callable[[str], bool]
) -> dict[str, Any]:
    """A model's settings, in which a column's own name wins over a product."""

    def whole(name: Any) -> Any:
        return f"`{name}`" if isinstance(name, str) and "*" in name and is_column(name) else name

    quoted = dict(settings)
    for key in {"splines", "binaries", "prognostic_only"} & set(settings):
        if isinstance(settings[key], str | list | tuple):
            quoted[key] = list(map(whole, _listed(settings[key])))
    return quoted


def mentioned(settings: Mapping[str, Any]) -> list[str]:
    """The columns that a model's settings may mean."""
    kinds = "splines", "binaries", "cutoffs", "factors", "likelihood_only"
    names = [name for kind in kinds for name in _listed(settings.get(kind))]
    return [each.strip("` ") for name in map(str, names) for each in {name, *name.split("*")}]


def _variable(model: Model, name: str) -> Variable:
    def key(name: str) -> list[str]:
        return [name] if name in model.factors else sorted(parts_of(name))

    parts = (name,) if name in model.factors else parts_of(name)
    levels = model.levels if isinstance(model, Settled) else {}
    return Variable(
        name="*".join(parts),
        biomarkers=tuple(map(model.biomarkers.index, parts)),
        binary=name in model.binaries,
        predictive=model.method != "all-comers"
        and key(name) not in map(key, model.prognostic_only),
        levels=levels.get(name, _UNSETTLED) if name in model.factors else (),
    )


def _subgroups(model: Model) -> list[Variable]:
    """The full factorial of the cutoff indicators and the binary biomarkers."""
    indicators = [(f"{name}>{cut:.15g}", name, cut) for name, cut in model.cutoffs.items()]
    binaries = (_variable(model, name) for name in model.binaries)
    indicators += [(each.name, each.name, 0.5) for each in binaries if each.predictive]
    if len(indicators) > MAX_CROSSED:
        raise InputError(f"a cutoff model crosses at most {MAX_CROSSED} biomarkers.")
    variables = []
    for size in range(1, len(indicators) + 1):
        for crossed in itertools.combinations(indicators, size):
            labels, names, cuts = zip(*crossed, strict=True)
            columns = tuple(map(model.biomarkers.index, names))
            variables.append(Variable("*".join(labels), columns, True, True, cuts))
    return variables
