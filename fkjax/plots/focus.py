"""The one population that a posterior's plots mark."""

from typing import Any, NamedTuple

import numpy as np

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.posterior.subspace import definition_of


class Focus(NamedTuple):
    """The subgroup that is claimed or enrolled, under a menu. Otherwise the effective subspace."""

    noun: str
    label: str
    holds: Any  # gives the members among rows of biomarkers


def focus_of(posterior: Posterior) -> Focus:
    fit, subspace = fit_of(posterior), posterior.subspace()
    claim, coding = fit.claim, fit.data.coding

    def holds(x: np.ndarray) -> np.ndarray:
        if claim:
            return np.asarray(claim.holds(fit.model, coding, x) == 1)
        return fit.members(x, subspace.alpha, subspace.margin)

    if claim:
        return Focus("subgroup", f"{claim.role}: {claim.who(coding)}", holds)
    return Focus("subspace", f"Effective subspace ({definition_of(subspace)})", holds)
