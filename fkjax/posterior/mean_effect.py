"""The test of the mean effect in all patients: the subgroups test, with everyone alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from fkjax.families.family import Family
from fkjax.model.patients import Patients, padded
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.real_contrasts import stage_of
from fkjax.trial.inputs import Analyst

_BOUNDARIES = np.linspace(-8, 8, 321)


def mean_p_value(analyst: Analyst, patients: Patients) -> float | None:
    """The least one-sided level at which it would certify. None for too few patients or events."""
    patients = padded(patients)
    everyone: Any = np.ones((1, len(patients.x)), bool)
    stage = stage_of(analyst, everyone, patients, patients.unseen)
    return float(_p_value(analyst.family, stage)) if stage.any() else None


@on_host
def _p_value(family: Family, stage: Array) -> Array:
    def z_at(boundary: Array) -> Array:
        """The allowance for small samples depends on the boundary."""
        return family.contrast.combine(stage[None], jnp.ones(1), boundary[None], 0.0)[0][0]

    z = jax.vmap(z_at)(jnp.asarray(_BOUNDARIES))
    return ndtr(-jnp.interp(0.0, _BOUNDARIES - z, z))
