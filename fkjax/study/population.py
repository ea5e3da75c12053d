"""Who walks through the door: biomarker distributions joined by a Gaussian copula, or a pilot
cohort that is resampled. Both turn independent normal scores into patients."""

import os
from typing import Annotated, Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from pydantic import Field, field_validator, model_validator

from fkjax.errors import InputError, require_among
from fkjax.settings import Caption, Label, Names, Number, Positive, Settings, Share
from fkjax.tables.options import Selection

MAX_BIOMARKERS, MAX_LEVELS = 100, 200
SCORES = np.linspace(-6, 6, 4097)  # the normal scores at which quantiles are tabulated

_PARAMETERS = {
    "normal": ("mean", "sd"),
    "student-t": ("df", "location", "scale"),
    "lognormal": ("meanlog", "sdlog"),
    "uniform": ("lower", "upper"),
    "exponential": ("mean",),
    "gamma": ("shape", "scale"),
    "beta": ("a", "b"),
    "bernoulli": ("probability",),
    "categorical": ("levels",),
}
CAPTIONS = "label", "unit"
_OPTIONAL = {"bernoulli": set(), "categorical": {"probabilities"}}


class PointMass(Settings):
    at: Number
    probability: Share


class Biomarker(Settings):
    """One biomarker's distribution.

    `lower` and `upper` truncate it, but stretch a beta if either is outside 0 to 1. It is rounded
    to a multiple of any `rounding`. A `point_mass` has a value (`at`) and its `probability`.
    Reports call it by any `label`, and give its values in any `unit`.
    """

    distribution: Literal[*_PARAMETERS]  # type: ignore[valid-type]
    mean: Number | None = None
    sd: Positive | None = None
    df: Positive | None = None
    location: Number | None = None
    scale: Positive | None = None
    meanlog: Number | None = None
    sdlog: Positive | None = None
    shape: Positive | None = None
    a: Positive | None = None
    b: Positive | None = None
    probability: Share | None = None
    lower: Number | None = None
    upper: Number | None = None
    levels: Annotated[tuple[Label, ...], Field(min_length=2, max_length=MAX_LEVELS)] | None = None
    probabilities: tuple[Share, ...] | None = None
    point_mass: PointMass | None = None
    rounding: Positive | None = None
    label: Caption | None = None
    unit: Caption | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed = _PARAMETERS[self.distribution]
        given = {name for name, value in self if value is not None} - {"distribution", *CAPTIONS}
        optional = _OPTIONAL.get(self.distribution, {"lower", "upper", "point_mass", "rounding"})
        if not set(needed) <= given <= set(needed) | optional:
            raise InputError(
                f"the {self.distribution} distribution takes {', '.join(needed)}, "
                f"but was given {', '.join(sorted(given)) or 'nothing'}."
            )
        lower, upper = _ends(self)
        if lower >= upper:
            raise InputError("lower must be below upper.")
        if self.distribution == "exponential" and not (self.mean or 0) > 0:
            raise InputError("an exponential distribution's mean must be positive.")
        if len({level.strip().casefold() for level in self.levels or ()}) < len(self.levels or ()):
            raise InputError("a level is given twice.")
        if (shares := self.probabilities) and not (
            len(shares) == len(self.levels or ()) and abs(sum(shares) - 1) < 0.011
        ):
            raise InputError("give a probability for each level, and let them add up to 1.")
        return self


def is_stretched(biomarker: Biomarker) -> bool:
    lower, upper = _ends(biomarker)
    return biomarker.distribution == "beta" and (lower < 0 or upper > 1)


def _ends(biomarker: Biomarker) -> tuple[float, float]:
    lower, upper = (0, 1) if biomarker.distribution == "beta" else (-np.inf, np.inf)
    return (
        lower if biomarker.lower is None else biomarker.lower,
        upper if biomarker.upper is None else biomarker.upper,
    )


class Pilot(Selection):
    """A file or data frame of patients to resample, and its columns to use."""

    data: Any
    continuous: Names = ()
    binary: Names = ()
    factors: Names = ()

    @field_validator("data")
    @classmethod
    def _path_as_text(cls, data: Any) -> Any:
        return os.fspath(data) if isinstance(data, os.PathLike) else data


class Copula(NamedTuple):
    mixing: Float[Array, "biomarkers biomarkers"]
    quantiles: Float[Array, "biomarkers scores"]
    binary: Array
    categorical: Array
    stepped: Array  # so that nothing may lie between two of its quantiles

    def draw(self, scores: Float[Array, "n biomarkers"]) -> Float[Array, "n biomarkers"]:
        steps = len(SCORES) - 1
        position = jnp.clip((scores @ self.mixing.T - SCORES[0]) / np.ptp(SCORES), 0, 1) * steps
        index = jnp.minimum(position.astype(int), steps - 1)
        table, column = jnp.asarray(self.quantiles), np.arange(len(self.quantiles))
        below, above = table[column, index], table[column, index + 1]
        values = below + (above - below) * (position - index)
        values = jnp.where(self.stepped, jnp.where(position - index < 0.5, below, above), values)
        return jnp.where(self.binary, values > 0, jnp.where(self.categorical, values // 1, values))

    def cdf(self, column: int, x: Array) -> Array:
        at = jnp.where(
            self.binary[column], jnp.where(x > 0, jnp.inf, 0), x + self.categorical[column]
        )
        return ndtr(jnp.interp(at, self.quantiles[column], SCORES))


class Resampler(NamedTuple):
    patients: Float[Array, "pilot biomarkers"]
    ordered: Float[Array, "biomarkers pilot"]

    def draw(self, scores: Float[Array, "n biomarkers"]) -> Float[Array, "n biomarkers"]:
        index = (ndtr(scores[:, 0]) * len(self.patients)).astype(int)
        return jnp.asarray(self.patients).at[index].get(mode="clip")

    def cdf(self, column: int, x: Array) -> Array:
        rank = jnp.searchsorted(self.ordered[column], x, side="right")
        return rank.astype(float) / len(self.patients)


Source = Copula | Resampler
Correlation = tuple[str, str, Annotated[Number, Field(gt=-1, lt=1)]]


class Population(Settings):
    """Either `biomarkers` with their `correlations`, or a `pilot` cohort."""

    biomarkers: dict[str, Biomarker] = Field(default_factory=dict)
    correlations: tuple[Correlation, ...] = ()
    pilot: Pilot | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all the biomarkers."""
        if self.pilot:
            return self.pilot.continuous + self.pilot.binary + self.pilot.factors
        return tuple(self.biomarkers)

    @property
    def factors(self) -> tuple[str, ...]:
        """The names of the categorical biomarkers."""
        if self.pilot:
            return self.pilot.factors
        return tuple(name for name, biomarker in self.biomarkers.items() if biomarker.levels)

    @property
    def binary(self) -> tuple[str, ...]:
        """The names of the binary biomarkers."""
        if self.pilot:
            return self.pilot.binary
        return tuple(n for n, b in self.biomarkers.items() if b.distribution == "bernoulli")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pilot and (self.biomarkers or self.correlations):
            raise InputError(
                "give either biomarkers with correlations or a pilot cohort, not both."
            )
        if not 1 <= len(self.names) <= MAX_BIOMARKERS:
            raise InputError(f"a population has 1 to {MAX_BIOMARKERS} biomarkers.")
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(f"the biomarker {name!r} is given twice.")
            if not name or name != name.strip() or set(name) & set("*`"):
                raise InputError(f"{name!r} cannot name a biomarker: leave out *, ` and padding.")
        _mixing(self)
        return self


def stated_levels(population: Population) -> dict[str, tuple[str, ...]]:
    """Each factor's levels. Those of a pilot cohort are not known until it is read."""
    own = {name: each.levels for name, each in population.biomarkers.items() if each.levels}
    return dict.fromkeys(population.factors, ()) | own


def copula_of(population: Population) -> Copula:
    quantiles = np.array([_quantiles(each, name) for name, each in population.biomarkers.items()])
    kinds = (np.isin(population.names, each) for each in (population.binary, population.factors))
    stepped = [bool(each.point_mass or each.rounding) for each in population.biomarkers.values()]
    arrays: Any = _mixing(population), quantiles, *kinds, np.array(stepped)
    return Copula(*arrays)


def _mixing(population: Population) -> np.ndarray:
    names = population.names
    matrix, seen = np.eye(len(names)), set()
    for *pair, value in population.correlations:
        require_among("biomarker in correlations", pair, names)
        i, j = sorted(names.index(name) for name in pair)
        if i == j or (i, j) in seen:
            raise InputError(f"correlations: give {pair} once, as two different biomarkers.")
        seen.add((i, j))
        matrix[i, j] = matrix[j, i] = value
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            "the correlations contradict each other (their matrix is not positive definite). "
            "Pairs that are not listed count as 0."
        ) from None


def _quantiles(biomarker: Biomarker, name: str) -> np.ndarray:
    from scipy import special, stats

    if biomarker.distribution == "bernoulli":
        return SCORES + special.ndtri(biomarker.probability)  # a latent value, cut at zero
    if levels := biomarker.levels:  # a latent value, whose whole part is the level's number
        totals = np.cumsum([0, *(biomarker.probabilities or np.ones(len(levels)))])
        return np.interp(special.ndtr(SCORES), totals / totals[-1], np.arange(len(levels) + 1))
    p: Any = biomarker
    lower, upper = _ends(biomarker)
    law = {
        "normal": lambda: stats.norm(p.mean, p.sd),
        "student-t": lambda: stats.t(p.df, p.location, p.scale),
        "lognormal": lambda: stats.lognorm(p.sdlog, scale=np.exp(p.meanlog)),
        "uniform": lambda: stats.uniform(p.lower, p.upper - p.lower),
        "exponential": lambda: stats.expon(scale=p.mean),
        "gamma": lambda: stats.gamma(p.shape, scale=p.scale),
        "beta": lambda: stats.beta(p.a, p.b, *((lower, upper - lower) if is_stretched(p) else ())),
    }[biomarker.distribution]()
    ranks, spike = special.ndtr(SCORES), biomarker.point_mass
    with np.errstate(all="ignore"):
        below, mass = law.cdf(lower), law.cdf(upper) - law.cdf(lower)
        if spike:  # which takes its place in the order, and the rest makes way
            rest = 1 - spike.probability
            past = ranks - np.clip((law.cdf(spike.at) - below) / mass, 0, 1) * rest
            at_spike = (past >= 0) & (past <= spike.probability)
            ranks = np.where(at_spike, 0.5, (ranks - np.clip(past, 0, spike.probability)) / rest)
        quantiles = np.clip(law.ppf(below + mass * ranks), lower, upper)
    if not (mass > 1e-6 and np.isfinite(quantiles).all()):
        raise InputError(
            f"the biomarker {name!r} has next to no probability between lower and upper, or "
            "overflows. Check its parameters and their units."
        )
    if biomarker.rounding:
        quantiles = _rounded(quantiles, biomarker)
    quantiles = np.sort(np.where(at_spike, spike.at, quantiles)) if spike else quantiles
    if quantiles[0] == quantiles[-1]:
        raise InputError(f"{name!r} has one value only. Is its rounding in the right unit?")
    return quantiles


def _rounded(values: np.ndarray, biomarker: Biomarker) -> np.ndarray:
    """To the nearest multiple that is within the limits, and is not a point mass's own value."""
    step: Any = biomarker.rounding
    lower, upper = np.round(np.divide(_ends(biomarker), step), 9)
    lower, upper = np.ceil(lower), np.floor(upper)
    counts = np.clip(np.round(values / step), lower, upper)
    if spike := biomarker.point_mass:
        rises = (counts == lower) | ((values >= spike.at) & (counts < upper))
        counts += np.isclose(counts, spike.at / step, rtol=1e-12) * np.where(rises, 1, -1)
    return np.asarray(np.round(counts * step, 12 - int(np.log10(step))) + 0.0)
