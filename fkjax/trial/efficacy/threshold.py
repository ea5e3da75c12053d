"""The paper's test: a posterior probability above a threshold."""

from statistics import NormalDist

import numpy as np

from fkjax.errors import InputError
from fkjax.trial.efficacy.base import EfficacyTest


class PosteriorThreshold(EfficacyTest):
    name, unused = "posterior", "type1"

    def check(self) -> None:
        if len(self.design.efficacy) not in (1, looks := len(self.design.looks)):
            raise InputError(f"efficacy needs one threshold, or one for each of the {looks} looks.")
        if self.design.reestimation:
            raise InputError(
                "reestimation would raise the posterior test's type I error: that test pools the "
                "stages, so a size that depends on the data changes their weights. Use test = "
                '"subgroups" or "randomisation", which fix the weights.'
            )

    def threshold(self, look: int) -> float:
        return float(self.design.efficacy[min(look, len(self.design.efficacy) - 1)])

    def limits(self, subgroup: int) -> np.ndarray:
        return np.array([self.threshold(look) for look in range(len(self.design.looks))])

    @property
    def critical_values(self) -> np.ndarray:
        """As if the prior were flat."""
        return np.array([[NormalDist().inv_cdf(x) if x < 1 else np.inf] for x in self.limits(0)])
