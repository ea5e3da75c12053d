"""One look at a real trial, as a plain record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkjax.data.record import Data
from fkjax.monitoring.decision import WITHHELD, Decision
from fkjax.monitoring.history import EXTRA, PLANNED, Entry, underlying
from fkjax.monitoring.stages import Stages
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import alone
from fkjax.trial.design import Design
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.look import TrialState, weights_of
from fkjax.wording.efficacy import Words

ACTIONS = {
    "efficacy": "Stop for efficacy",
    "futility": "Stop for futility",
    "no-efficacy": "End the trial: efficacy was not shown",
    "continue": "Continue, enrolling everyone",
    "enrich": "Continue, enrolling only from the effective subspace",
    WITHHELD: "No decision: the chains have not converged",
}
STOPS = ("efficacy", "futility", "no-efficacy")


@dataclass(frozen=True, eq=False)
class Look:
    study: str
    method: str
    test: EfficacyTest  # with its design
    fit: Fit
    state: TrialState  # of the closed stages as they are now, and then of this analysis
    decision: Decision
    stages: Stages
    history: tuple[Entry, ...]  # which ends with this analysis
    error_controlled: bool  # by its test, or by a threshold that was calibrated for this design

    @property
    def design(self) -> Design:
        return self.test.design  # type: ignore[no-any-return]

    @property
    def words(self) -> Words:
        return self.fit.data.coding.words(self.test)

    @property
    def entry(self) -> Entry:
        return self.history[-1]

    @property
    def extra(self) -> bool:
        """Whether it tests nothing: an extra look, or the overrun of one."""
        return underlying(self.history).kind == EXTRA

    @property
    def onward(self) -> TrialState:
        """From which the next look goes on. An extra look or an overrun leaves no mark on it."""
        return self.state if self.entry.kind == PLANNED else self.state.previous

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights that the decision gave to the patients who are enrolled."""
        if self.design.weights == "sample":
            return np.ones(len(self.fit.data.enrolled))
        return weights_after(self.state.previous, self.fit.data)


def weights_after(state: TrialState, data: Data) -> np.ndarray:
    """The weights that undo the enrichment so far, for each patient who is enrolled."""
    return np.asarray(weights_of(state, data.snapshot(), alone))[: len(data.enrolled)]
