"""The criteria of earlier looks, applied to a real trial's patients."""

import numpy as np

from fkjax.compiler import alone
from fkjax.data.record import Data
from fkjax.model.padding import pad_rows, padded_size
from fkjax.trial.enrichment import Criterion
from fkjax.trial.look import TrialState, weights_of


def admitted(criterion: Criterion, x: np.ndarray) -> np.ndarray:
    found = alone(Criterion.admits, (), criterion, pad_rows(x, padded_size(len(x))))
    return np.asarray(found[: len(x)])


def weights_after(state: TrialState, data: Data) -> np.ndarray:
    """The weights that undo the enrichment so far, for each patient who is enrolled."""
    return np.asarray(weights_of(state, data.snapshot(), alone))[: len(data.enrolled)]
