"""A design's rule for the size of each stage after the first."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fkjax.errors import InputError
from fkjax.settings import Integer, Settings, Share

Stage = Annotated[Integer, Field(ge=10)]


class Reestimation(Settings):
    """The next stage has the fewest patients or events, `between` two limits, that give a power."""

    between: tuple[Stage, Stage]
    conditional_power: Share | None = None
    predictive_power: Share | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.between[0] > self.between[1]:
            raise InputError("between gives the smallest stage first, and then the largest.")
        if (self.conditional_power is None) == (self.predictive_power is None):
            raise InputError("give either the conditional_power or the predictive_power to reach.")
        return self

    @property
    def power(self) -> float:
        return self.conditional_power or self.predictive_power or 0.0

    @property
    def kind(self) -> str:
        return "conditional" if self.conditional_power else "predictive"
