"""How the subgroups' statistics vary together: a patient counts by the variance of their score."""

import numpy as np
from jaxtyping import Array

from fkjax.compiler import on_host
from fkjax.families.prognosis import covariates
from fkjax.model.basis import place_knots
from fkjax.model.padding import padded
from fkjax.model.target import Patients
from fkjax.trial.efficacy.menu import MOST_PATIENTS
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
    scores = np.asarray(_scores(analyst, subgroups, padded(patients, some)))
    weights = (np.ones(len(patients.x)) if weights is None else weights)[some]
    scores = scores[:, : len(weights)] * np.sqrt(weights)
    return np.asarray(scores @ scores.T)


@on_host
def _scores(analyst: Analyst, subgroups: Subgroups, patients: Patients) -> Array:
    basis = place_knots(analyst.layout, patients.x, patients.used)
    known = covariates(analyst.layout, basis, patients)
    return analyst.family.contrast.scores(subgroups.members(patients.x), patients, known)
