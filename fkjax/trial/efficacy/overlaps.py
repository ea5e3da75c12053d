"""How the subgroups' statistics vary together: a patient counts by the variance of their score."""

import numpy as np

from fkjax.model.patients import Patients, padded
from fkjax.trial.efficacy.menu import MOST_PATIENTS
from fkjax.trial.efficacy.real_contrasts import scores_of
from fkjax.trial.inputs import Analyst
from fkjax.trial.subgroups import Subgroups


def expected_overlaps(members: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """In a population whose patients' scores have these variances."""
    return np.asarray((members * variances) @ members.T.astype(float) / variances.sum())


def observed_overlaps(
    analyst: Analyst, subgroups: Subgroups, patients: Patients, weights: np.ndarray | None = None
) -> np.ndarray:
    """Among real patients, whose arms have no part in it."""
    some = slice(None, None, -(-len(patients.x) // MOST_PATIENTS))
    sample = padded(patients, some)
    scores = np.asarray(scores_of(analyst, subgroups.among(sample.x), sample))
    weights = (np.ones(len(patients.x)) if weights is None else weights)[some]
    scores = scores[:, : len(weights)] * np.sqrt(weights)
    return np.asarray(scores @ scores.T)
