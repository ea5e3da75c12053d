"""A family's contrast for one real trial, in shapes that all models and menus share.

A contrast is slow to compile. Blank covariates and subgroups change none of its figures.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from fkjax.contrasts.base import Members
from fkjax.contrasts.prognosis import Covariates, covariates
from fkjax.families.family import Family
from fkjax.model.basis import place_knots
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients, pad_rows
from fkjax.runtime.compiler import on_host
from fkjax.trial.inputs import Analyst

_FEWEST_COVARIATES, _FEWEST_SUBGROUPS = 32, 8


def stage_of(analyst: Analyst, members: Members, now: Patients, before: Patients) -> Array:
    known, subgroups = _shared(analyst.layout, members, now)
    of_stage = on_host(analyst.family.contrast.of_stage)
    return of_stage(subgroups, _bare(now), _bare(before), analyst.sign, known)[: len(members)]


def limits_of(family: Family, stages: Any, weights: Any, boundaries: Any) -> np.ndarray:
    """The benefit at which each subgroup's z would just reach its boundary. NaN if it is thin."""
    count = stages.shape[1]
    spare = -count % _FEWEST_SUBGROUPS
    boundaries = np.pad(np.broadcast_to(boundaries, count).astype(float), (0, spare))
    padded = np.pad(stages, [(0, 0), (0, spare), (0, 0)])
    _, found = on_host(family.contrast.combine)(padded, weights, boundaries, 0.0)
    return np.where(np.any(stages != 0, axis=(0, 2)), found[:count], np.nan)


def scores_of(analyst: Analyst, members: Members, patients: Patients) -> Array:
    known, subgroups = _shared(analyst.layout, members, patients)
    return on_host(analyst.family.contrast.scores)(subgroups, _bare(patients), known)[
        : len(members)
    ]


def _shared(layout: Layout, members: Members, patients: Patients) -> tuple[np.ndarray, np.ndarray]:
    known = np.asarray(_covariates(layout, patients))
    return (
        pad_rows(known, max(len(known), _FEWEST_COVARIATES)),
        pad_rows(np.asarray(members), max(len(members), _FEWEST_SUBGROUPS)),
    )


def _bare(patients: Patients) -> Patients:
    return patients._replace(x=patients.x[:, :0])


@on_host
def _covariates(layout: Layout, patients: Patients) -> Covariates:
    return covariates(layout, place_knots(layout, patients.x, patients.used), patients)
