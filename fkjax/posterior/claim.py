"""What a real look, or a certified fit, says of one subgroup: in figures, and in a sentence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fkjax.data.record import Coding
from fkjax.model.spec import Model
from fkjax.model.words import EVERYONE
from fkjax.trial.efficacy.menu import formula_of
from fkjax.wording.direction import changes

KEYS = ("claim", "eligibility", "claim_estimate", "claim_bound", "certified", "tipping_point")
CERTIFIED, UNCERTIFIED, DROPPED = "certified", "not certified", "dropped"
OUTSIDE = "outside"  # in place of a formula, for the patients who are not in the claim's subgroup


class Row(NamedTuple):
    """One subgroup's findings. Those of the patients `OUTSIDE` have plain 95% limits."""

    subgroup: str
    treated: int
    control: int
    treated_outcome: float | None
    control_outcome: float | None
    estimate: float | None  # the test's own
    bound: float | None
    upper: float | None
    verdict: str


@dataclass(frozen=True)
class Claim:
    """The one population that an analysis speaks of. Its figures are amounts of benefit."""

    subgroup: str  # that is claimed, or else to be enrolled, or else came nearest
    enrols: bool
    certified: list[str]
    estimate: float
    bound: float
    level: float
    margin: float = 0.0  # that a bound must pass
    # How much worse than expected the missing treated must have done, for the bound to meet that.
    tipping_point: float | None = None
    tipping: Sequence[Sequence[float]] = ()  # some such shifts, each with its bound
    menu: Sequence[Row] = ()  # of a built menu, only everyone, this subgroup and its nearest rivals
    menu_size: int = 0

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Claim":
        return replace(cls(**stored), menu=[Row(*row) for row in stored.get("menu", ())])

    def row(self, subgroup: str) -> Row | None:
        return next((row for row in self.menu if row.subgroup == subgroup), None)

    @property
    def figures(self) -> dict[str, Any]:
        """By the `KEYS`."""
        claimed = (self.subgroup, self.estimate, self.bound) if self.certified else (None,) * 3
        found = claimed[0], self.subgroup if self.enrols else None, *claimed[1:], self.certified
        return dict(zip(KEYS, [*found, self.tipping_point], strict=True))

    @property
    def role(self) -> str:
        return "Claim" if self.certified else "Eligible" if self.enrols else "Not certified"

    def holds(self, model: Model, coding: Coding, x: np.ndarray) -> np.ndarray:
        """1 or 0 for each patient, or NaN if a biomarker that it needs is missing."""
        return formula_of(self.subgroup, model, coding.written).on_host(x)

    def biomarkers(self, model: Model, coding: Coding) -> list[str]:
        return formula_of(self.subgroup, model, coding.written).names

    def who(self, coding: Coding) -> str:
        return coding.who(self.subgroup)

    def sentence(self, coding: Coding) -> str:
        direction, wording = coding.direction, coding.wording
        if not self.certified:
            return f"No subgroup is certified to {direction.to_gain(self.margin)}."
        who = self.who(coding) + ", taken together" * (self.subgroup == EVERYONE)
        surely = f"with one-sided {100 * (1 - self.level):g}% confidence"
        if self.bound <= 0:
            return f"In {who}, the treatment is {self._no_worse(coding)} {surely}."
        if direction.stated:
            amounts = wording.claim_text(self.estimate, self.bound, coding.sign, coding.measured)
            return f"The treatment benefits {who}, {amounts} {surely}."
        amounts = wording.claim_amounts(self.estimate, self.bound, coding.sign)
        return (
            f"The treatment {changes(coding.sign)} {coding.changed} in {who}, {amounts} {surely}."
        )

    def caveat(self, coding: Coding) -> str:
        more = f"each of them {coding.direction.gains()}, nor that no one else does"
        if self.margin < 0:
            more = "it holds for each of them, nor that it holds for no one else"
        caveat = f"The claim is about those patients on average. It does not say that {more}."
        return f"{caveat} Its confidence holds in large samples."

    def tipping_text(self, coding: Coding) -> str:
        if self.tipping_point is None:
            return ""
        shift = coding.wording.shift_text(self.tipping_point)
        return (
            f"The claim would fall if, in its missing treated patients, {coding.changed} were "
            f"{'higher' if coding.sign < 0 else 'lower'} than that assumption expects by {shift} "
            "on average (the tipping point)."
        )

    def _no_worse(self, coding: Coding) -> str:
        wording, figures = coding.wording, (self.estimate, self.bound)
        side = "lower" if coding.lower_is_better else "higher"
        assumed = f", if {side} is better" * (not coding.direction_stated)
        limit = f"by more than {wording.sizes_text(*figures)[1]}"
        if wording.claim_ratio:
            limit = f"than {wording.effect_words(self.margin, coding.sign)}"
        found = wording.no_worse_text(*figures, coding.sign, coding.measured)
        return f"no worse {limit}{assumed}: {found}"
