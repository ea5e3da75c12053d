"""The test of the mean effect in all patients: the subgroups test, with everyone alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from fkjax.compiler import on_host
from fkjax.families.prognosis import covariates
from fkjax.model.basis import place_knots
from fkjax.model.padding import padded
from fkjax.model.target import Patients
from fkjax.trial.inputs import Analyst

_BOUNDARIES = np.linspace(-8, 8, 321)


def mean_p_value(analyst: Analyst, patients: Patients) -> float | None:
    """The least one-sided level at which it would certify. None for too few patients or events."""
    p = float(_p_value(analyst, padded(patients)))
    return None if np.isnan(p) else p


@on_host
def _p_value(analyst: Analyst, patients: Patients) -> Array:
    contrast, layout = analyst.family.contrast, analyst.layout
    known = covariates(layout, place_knots(layout, patients.x, patients.used), patients)
    everyone = jnp.ones((1, len(patients.x)), bool)
    stage = contrast.of_stage(everyone, patients, patients.unseen, analyst.sign, known)

    def z_at(boundary: Array) -> Array:
        """The allowance for small samples depends on the boundary."""
        return contrast.combine(stage[None], jnp.ones(1), boundary[None], 0.0)[0][0]

    z = jax.vmap(z_at)(jnp.asarray(_BOUNDARIES))
    return jnp.where(jnp.any(stage != 0), ndtr(-jnp.interp(0.0, _BOUNDARIES - z, z)), jnp.nan)
