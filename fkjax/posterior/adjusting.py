"""The adjusted estimate of a real subspace's mean effect."""

from typing import Any

import jax
import numpy as np

from fkjax.compiling import quick_jit
from fkjax.families.family import Family, Smoothed
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior
from fkjax.model.target import Patients
from fkjax.posterior.data import pad_rows, padded, padded_size
from fkjax.posterior.record import Fit
from fkjax.trial.adjustment import adjust

NAMES = ("delta_adjusted", "delta_adjusted_lower", "delta_adjusted_upper")


def adjusted_effect(
    fit: Fit, x: np.ndarray, weights: np.ndarray, members: np.ndarray
) -> dict[str, Any]:
    """Over the `members` of the patients `x`. None without any, or for a user's likelihood."""
    if fit.draws.own_likelihood or not members.any():
        return dict.fromkeys(NAMES)
    coding, size, tested = fit.data.coding, padded_size(len(x)), weights * members
    rows = pad_rows(fit.curves.effect_rows(x).T, size).T
    shares = pad_rows(weights, size), pad_rows(tested / tested.sum(), size)
    with jax.enable_x64(True):
        smoothed = _smooth(
            coding.family,
            fit.curves.layout,
            coding.family.prior(fit.model),
            padded(fit.data.patients),
        )
        found = _adjust(smoothed.signed(coding.sign), fit.benefit_coef, rows, *shares)
    estimate, *limits = (coding.sign * float(each) for each in found)
    return dict(zip(NAMES, [estimate, *sorted(limits)], strict=True))


@quick_jit
def _smooth(family: Family, layout: Layout, prior: Prior, patients: Patients) -> Smoothed:
    return family.smooth(layout, family.target(layout, prior, patients), patients)


_adjust = quick_jit(adjust)
