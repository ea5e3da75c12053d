"""The paper's test: a posterior probability above a threshold."""

from statistics import NormalDist
from typing import Any

import numpy as np

from fkjax.errors import InputError, listed
from fkjax.families.direction import Direction
from fkjax.families.family import Family
from fkjax.trial.efficacy.base import Caveats, EfficacyTest, Tested


class PosteriorThreshold(EfficacyTest):
    name, unused, has_threshold = "posterior", "type1", True
    caveats = Caveats(
        off_plan="the calibrated error rate may not hold",
        on_change="its calibration",
        above_level='Calibrate it before use, or use test = "subgroups".',
        near_level="More trials would tell.",
        forecast="The powers are approximate, since they take the prior for flat, and all who are "
        "enrolled for the subspace",
    )

    def check(self) -> None:
        if len(self.design.efficacy) not in (1, looks := len(self.design.looks)):
            raise InputError(f"efficacy needs one threshold, or one for each of the {looks} looks.")

    def threshold(self, look: int) -> float:
        return float(self.design.efficacy[min(look, len(self.design.efficacy) - 1)])

    @property
    def hurdles(self) -> np.ndarray:
        """As if the prior were flat."""
        levels = map(self.threshold, range(len(self.design.looks)))
        return np.array([[NormalDist().inv_cdf(x) if x < 1 else np.inf] for x in levels])

    @staticmethod
    def step(*given: Any) -> Tested:  # type: ignore[override]
        return Tested()

    def meaning(self, family: Family, direction: Direction) -> dict[str, str]:
        return {
            "Error control": "Efficacy is a posterior probability above a threshold. Its type I "
            "error is known only by simulation, and only for the nulls that were simulated."
        }

    def in_words(self, family: Family, direction: Direction) -> str:
        return (
            "The trial stops for efficacy if the posterior probability that the subspace's mean "
            f"{direction.gain} is above {self.design.efficacy_margin:g} exceeds the look's "
            "threshold."
        )

    def rule(self, rows: dict[str, str], direction: Direction) -> dict[str, str]:
        event = f"mean {direction.gain} in the subspace > {self.design.efficacy_margin:g}"
        return {"Efficacy": f"P({event}) > {listed(self.design.efficacy)}"}
