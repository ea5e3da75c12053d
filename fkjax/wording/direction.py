"""Which way an effect is sought, and the words for that."""

from typing import NamedTuple

from fkjax.families.family import Family


class Direction(NamedTuple):
    """Only a direction that the user has stated is called a benefit."""

    lower: bool
    stated: bool = True

    @classmethod
    def of(cls, family: Family, lower_is_better: bool | None) -> "Direction":
        """As the user has stated it, or else the family's own."""
        stated = lower_is_better is not None
        return cls(bool(lower_is_better) if stated else family.lower_is_better, stated)

    @property
    def sign(self) -> float:
        """What turns a treatment effect into a benefit."""
        return -1.0 if self.lower else 1.0

    @property
    def gain(self) -> str:
        return "benefit" if self.stated else "fall" if self.lower else "rise"

    @property
    def loss(self) -> str:
        return "harm" if self.stated else "rise" if self.lower else "fall"

    @property
    def hint(self) -> str:
        """For an axis."""
        return f" ({'lower' if self.lower else 'higher'} is better)" * self.stated

    def beyond(self, margin: float = 0.0) -> str:
        """What a probability is of."""
        if margin < 0:
            return f"being no worse by more than {-margin:g}"
        if margin > 0:
            return f"a {self.gain} of more than {margin:g}"
        return "benefit" if self.stated else f"a {self.gain}"

    def to_gain(self, margin: float = 0.0) -> str:
        """As in "likely to ..."."""
        if margin < 0:
            return f"be no worse by more than {-margin:g}"
        return "benefit" if self.stated and not margin else f"have {self.beyond(margin)}"

    def gains(self, margin: float = 0.0) -> str:
        """As in "who ..."."""
        if margin < 0:
            return f"is no worse by more than {-margin:g}"
        return "benefits" if self.stated and not margin else f"has {self.beyond(margin)}"


def changes(effect: float) -> str:
    return "raises" if effect >= 0 else "lowers"
