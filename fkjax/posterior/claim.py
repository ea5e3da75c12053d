"""What a real look, or a certified fit, says of one subgroup: in figures, and in a sentence."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkjax.compiler import alone
from fkjax.data.record import Coding
from fkjax.errors import unknown
from fkjax.model.formula import Formula
from fkjax.model.padding import pad_rows, padded_size
from fkjax.model.spec import Model
from fkjax.trial.efficacy.catalogue import EVERYONE
from fkjax.trial.efficacy.menu import formula_of

CAVEAT = (
    "The claim is about their mean: not that each of them gains, nor that no one else does. Its "
    "confidence holds in large samples."
)
KEYS = ("claim", "eligibility", "claim_estimate", "claim_bound", "certified")


@dataclass(frozen=True)
class Claim:
    """The one population that an analysis speaks of. Its figures are amounts of benefit."""

    subgroup: str  # that is claimed, or else to be enrolled, or else came nearest
    enrols: bool
    certified: list[str]
    estimate: float
    bound: float
    level: float

    @property
    def figures(self) -> dict[str, Any]:
        """By the `KEYS`."""
        claimed = (self.subgroup, self.estimate, self.bound) if self.certified else (None,) * 3
        found = claimed[0], self.subgroup if self.enrols else None, *claimed[1:], self.certified
        return dict(zip(KEYS, found, strict=True))

    @property
    def role(self) -> str:
        return "Claim" if self.certified else "Eligible" if self.enrols else "Not certified"

    def holds(self, model: Model, coding: Coding, x: np.ndarray) -> np.ndarray:
        """1 or 0 for each patient, or NaN if a biomarker that it needs is missing."""
        return formula_values(formula_of(self.subgroup, model, coding.factors), x)

    def biomarkers(self, model: Model, coding: Coding) -> list[str]:
        return formula_of(self.subgroup, model, coding.factors).names

    def who(self, coding: Coding) -> str:
        return in_words(self.subgroup, coding)

    def sentence(self, coding: Coding) -> str:
        if not self.certified:
            return "No subgroup is certified to benefit."
        amounts = coding.family.claim_text(self.estimate, self.bound, coding.sign, coding.outcome)
        who = self.who(coding) + ", taken together" * (self.subgroup == EVERYONE)
        return (
            f"The treatment benefits {who}, {amounts} with {100 * (1 - self.level):g}% confidence."
        )


def formula_values(formula: Formula, x: np.ndarray) -> np.ndarray:
    return np.asarray(alone(formula.at, (), pad_rows(x, padded_size(len(x)))))[: len(x)]


def numbered(formula: Any, coding: Coding) -> Any:
    """With each `sex == "F"` of a binary biomarker as `sex` or `not sex`."""
    for name in coding.levels if isinstance(formula, str) else ():

        def coded(found: re.Match[str], name: str = name) -> str:
            if found[4] not in (labels := coding.labels(name)):
                raise unknown(f"level of {name}", found[4], labels)
            return "not " * ((found[4] == labels[1]) != (found[2] == "==")) + found[1]

        formula = re.sub(
            rf"""(?<![\w.`])(`?{re.escape(name)}`?)\s*([=!]=)\s*(["'])(.*?)\3""", coded, formula
        )
    return formula


def in_words(formula: str, coding: Coding, bare: bool = False) -> str:
    """If `bare`, for a row of a table."""
    if formula == EVERYONE:
        return formula if bare else "all patients"
    for name, levels in coding.levels.items():
        lone = rf"(?<![\w.`])(not )?`?{re.escape(name)}`?(?=\s*($|\)|&|\||and\b|or\b))"
        labels = {"not ": levels.zero, None: levels.one}
        formula = re.sub(lone, lambda m, n=name, x=labels: f"{n} = {x[m[1]]}", formula)  # type: ignore[misc]
    for sign, shown in {">=": "≥", "<=": "≤", "==": "=", "!=": "≠", "`": ""}.items():
        formula = formula.replace(sign, shown)
    return formula if bare else f"patients with {formula}"
