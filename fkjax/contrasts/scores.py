"""The contrast of ordered levels: a difference in mean score, tested as any difference in means."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float

from fkjax.contrasts import textbook
from fkjax.contrasts.base import Members, Stage
from fkjax.contrasts.differences import MeanDifference
from fkjax.contrasts.prognosis import Covariates
from fkjax.likelihoods.logistic import risk
from fkjax.model.patients import Patients

_LOG_ODDS = np.linspace(-12, 12, 481)  # among which one is sought


@dataclass(frozen=True)
class ScoreDifference(MeanDifference):
    """Where utilities fall with the level, they are turned, so that a higher level is more."""

    values: tuple[float, ...] = ()  # the levels' scores
    cutpoints: tuple[float, ...] = ()  # of a simulated trial

    is_effect = False

    @property
    def turn(self) -> float:
        return float(np.sign(self.values[-1] - self.values[0]))

    @property
    def steps(self) -> np.ndarray:
        return np.abs(np.diff(self.values))

    def of_stage(
        self, members: Members, now: Patients, before: Patients, sign: Any, covariates: Covariates
    ) -> Stage:
        return super().of_stage(members, now, before, sign * self.turn, covariates)

    def shifted(self, patients: Patients, missing: Any, among: Any, shift: float) -> Patients:
        return super().shifted(patients, missing, among, self.turn * shift)

    def textbook(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        return textbook.common_log_odds_ratio(patients, len(self.values), level)

    def true_value(self, baseline: Any, effect: Any) -> Any:
        return self.rise(baseline + effect) - self.rise(baseline)

    def rise(self, predictor: Any, cutpoints: Any = None) -> Any:
        """The mean score, from the lowest level's."""
        cutpoints = np.array(self.cutpoints) if cutpoints is None else cutpoints
        return risk(predictor[..., None] - cutpoints) @ self.steps

    def from_effect(self, effect: Array, patients: Patients, shares: Array) -> Array:
        """The difference that this odds ratio gives, about these patients' pooled levels."""
        own = shares * patients.weights
        cutpoints, treated = self._cutpoints(patients, own), own @ patients.arm / jnp.sum(own)
        return self.rise((1 - treated) * effect, cutpoints) - self.rise(
            -treated * effect, cutpoints
        )

    def to_effect(self, contrast: Array, patients: Patients) -> Array:
        cutpoints = self._cutpoints(patients, patients.weights * (patients.arm == 0))
        rises = self.rise(_LOG_ODDS, cutpoints) - self.rise(jnp.zeros(()), cutpoints)
        return jnp.interp(contrast, rises, _LOG_ODDS)

    def variance(self, baseline: np.ndarray, effect: np.ndarray, unexplained: np.ndarray) -> Any:
        above = risk((baseline + effect / 2)[:, None] - np.array(self.cutpoints))
        squares = above @ np.diff(np.append(0, np.cumsum(self.steps)) ** 2)
        slope = above * (1 - above) @ self.steps
        return np.maximum(squares - (above @ self.steps) ** 2, 0) + unexplained * slope**2

    def _cutpoints(self, patients: Patients, weights: Float[Array, " n"]) -> Array:
        below = patients.outcome.level <= np.arange(len(self.values) - 1)[:, None]
        return logit(jnp.clip(below @ weights / jnp.sum(weights), 0.005, 0.995))
