"""The shape of a simulated outcome's noise."""

from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from fkjax.errors import InputError
from fkjax.settings import Number, Settings
from fkjax.study.population import SCORES

_DEFAULTS = {"student-t": {"df": 3.0}, "lognormal": {"sdlog": 1.0}, "gamma": {"shape": 2.0}}


class Noise(Settings):
    """Scaled to mean 0 and SD 1. Noise that has no SD keeps its own unit scale."""

    distribution: Literal["normal", "student-t", "cauchy", "lognormal", "gamma", "exponential"]
    df: Annotated[Number, Field(ge=1)] | None = None
    sdlog: Annotated[Number, Field(ge=0.01, le=2)] | None = None
    shape: Annotated[Number, Field(ge=0.05, le=1000)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in self:
            if name not in ("distribution", *_DEFAULTS.get(self.distribution, ())) and value:
                raise InputError(f"{self.distribution} noise has no {name}.")
        return self


def _by_name(value: Any) -> Any:
    return {"distribution": value} if isinstance(value, str) else value


NamedNoise = Annotated[Noise, BeforeValidator(_by_name)]


def parameters_of(noise: Noise) -> dict[str, float]:
    stated = noise.model_dump(exclude={"distribution"}, exclude_none=True)
    return _DEFAULTS.get(noise.distribution, {}) | stated


@cache
def noise_quantiles(noise: Noise) -> np.ndarray | None:
    """At the normal `SCORES`, or None if they are those scores themselves."""
    if noise.distribution == "normal":
        return None
    from scipy import special, stats

    names = {"student-t": "t", "lognormal": "lognorm", "exponential": "expon"}
    family = getattr(stats, names.get(noise.distribution, noise.distribution))
    law = family(*parameters_of(noise).values())
    centre, unit = (law.mean(), law.std()) if np.isfinite(law.std()) else (0, 1)
    return np.asarray((law.ppf(special.ndtr(SCORES)) - centre) / unit)
