"""What the patients' own variables say of their outcomes, which a comparison of arms allows for.

Each patient's prognosis is fitted to the others, since their own outcome would hide their effect.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fkjax.contrasts.strata import Cells, centred
from fkjax.likelihoods.cox import partial_likelihood
from fkjax.likelihoods.gram import baseline_design, ridge_inverse
from fkjax.likelihoods.surrogate import Correction, slopes_of
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.ordering import ascending
from fkjax.model.patients import Patients, main_of

Covariates = Float[Array, "columns n"]  # scaled so that each has a ridge of 1

# Ridges, in patients or events: of what is as good as free, of a level, and of a spline's slot.
_FREE, _LEVEL, _BEND = 0.01, 2.0, 16.0


def trends(layout: Layout, patients: Patients) -> Float[Array, "biomarkers n"]:
    """The biomarkers that are not factors, standardised, with any wild values drawn in."""
    x, used = patients.x.T[layout.measured], patients.used
    ordered, count = ascending(jnp.where(used, x, jnp.inf)), jnp.sum(used)
    low, high = ordered[:, count // 20, None], ordered[:, count - 1 - count // 20, None]
    x = jnp.clip((x - low) / jnp.where(high > low, high - low, jnp.inf), -0.5, 1.5)
    x = jnp.where(used, x - jnp.mean(x, axis=1, where=used, keepdims=True), 0)
    return x / jnp.maximum(jnp.std(x, axis=1, where=used, keepdims=True), 1e-6)


def bends(layout: Layout) -> np.ndarray:
    """Which columns of the model's prognostic terms are a spline's slots."""
    slots = np.diff(layout.starts)[: len(layout.variables)]
    return np.repeat([each.smooth for each in layout.variables], slots).astype(bool)


def covariates(layout: Layout, basis: Basis, patients: Patients) -> Covariates:
    """Each biomarker's trend, and the model's prognostic terms. All are centred."""
    ridges = np.where(bends(layout), _BEND, _LEVEL)
    terms = baseline_design(layout, basis, patients)[1:] / np.sqrt(ridges)[:, None]
    terms = centred(terms, None, patients.used * 1.0)
    return jnp.vstack([trends(layout, patients), terms]) * patients.used


def residuals(covariates: Covariates, patients: Patients, values: Array, cells: Cells) -> Array:
    """What the others' fit of the arm, the strata and the covariates leaves of each value.

    The arm's part stays in: the fit is taken at one mixture of the arms, for all the patients.
    """
    used, share = cells.used, cells.share

    def design(arm: Any) -> Array:
        free = jnp.array([jnp.ones(len(used)), jnp.full(len(used), arm - share)])
        return jnp.vstack([free / np.sqrt(_FREE), covariates]) * used

    values = jnp.where(used, values - jnp.mean(values, where=used), 0)
    own, mixed = design(patients.arm), design(1 - share)
    own_means, mixed_means = cells.means(jnp.vstack([own, values]))
    own, mixed = jnp.vstack([own, values]), jnp.vstack([mixed, values]) - mixed_means
    within = own - own_means
    smoother = ridge_inverse(within[:-1] @ own[:-1].T) @ within[:-1]
    coef = jnp.append(-smoother @ values, 1)
    pulls = (jnp.sum(each[:-1] * smoother, axis=0) for each in (within, mixed))
    leverage, pull = (a + b for a, b in zip(pulls, cells.pulls(), strict=True))
    # What a patient adds to the level of them all cancels in every comparison.
    pull -= 1 / jnp.sum(used) * (1 / jnp.where(patients.arm == 1, share, 1 - share) - 1)
    return jnp.where(used, coef @ mixed + pull * (coef @ within) / (1 - leverage), 0)


def blind_residuals(covariates: Covariates, patients: Patients) -> Array:
    """Of a fit that has no arms."""
    rows = jnp.vstack([covariates, jnp.where(patients.used, main_of(patients.outcome), 0)])
    rows = centred(rows, patients.stratum, patients.used * 1.0) * patients.used
    design, values = rows[:-1], rows[-1]
    return values - ridge_inverse(design @ design.T) @ (design @ values) @ design


def log_hazards(covariates: Covariates, patients: Patients) -> tuple[Array, Array]:
    """Each patient's by the others' Cox fit, without the arm's part; and that part."""
    arm = centred(patients.arm, None, patients.used * 1.0) * patients.used
    design, sets = jnp.vstack([arm, covariates]), partial_likelihood(patients)
    fit = Correction.of(sets, design, jnp.zeros(()))
    coef, variance = fit.settle(averaged=False)
    slopes = slopes_of(sets, coef @ design)
    expected = jnp.where(patients.used, jnp.maximum(patients.outcome.event - slopes, 1e-9), 0)

    # One step of Newton's method takes each patient out.
    own = centred(design, patients.stratum, expected)
    parts = own * (ridge_inverse(fit.quadratic(coef, variance)[0]) @ own)
    leverage = expected * jnp.sum(parts, axis=0)
    pull = jnp.sum(parts[1:], axis=0) * slopes / jnp.maximum(1 - leverage, 0.5)
    # A Cox fit overstates its coefficients by about its degrees of freedom over its events.
    overstated = jnp.sum(leverage) / jnp.maximum(jnp.sum(expected), 1)
    return (coef[1:] @ covariates - pull) / (1 + overstated), coef[0]
