"""What the patients' own variables say of their outcomes, which a comparison of the arms allows for.

Each patient's prognosis is fitted to the others, since their own outcome would hide their effect.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fkjax.model.layout import Layout
from fkjax.model.ordering import ascending
from fkjax.model.target import Patients


def trends(layout: Layout, patients: Patients) -> Float[Array, "biomarkers n"]:
    """The biomarkers that are not factors, standardised, with any wild values drawn in."""
    factors = [variable.biomarkers[0] for variable in layout.variables if variable.levels]
    x, used = patients.x.T[np.setdiff1d(np.arange(len(layout.biomarkers)), factors)], patients.used
    ordered, count = ascending(jnp.where(used, x, jnp.inf)), jnp.sum(used)
    low, high = ordered[:, count // 20, None], ordered[:, count - 1 - count // 20, None]
    x = jnp.where(
        used, jnp.clip((x - low) / jnp.where(high > low, high - low, jnp.inf), -0.5, 1.5), 0
    )
    x = jnp.where(used, x - jnp.mean(x, axis=1, where=used, keepdims=True), 0)
    return x / jnp.maximum(jnp.std(x, axis=1, where=used, keepdims=True), 1e-6)
