"""The one population that a posterior's plots mark."""

from typing import Any, NamedTuple

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.posterior.subspace import definition_of


class Focus(NamedTuple):
    """The subgroup that is claimed or enrolled, under a menu. Otherwise the effective subspace."""

    noun: str
    label: str
    holds: Any  # gives the members among rows of biomarkers


def focus_of(posterior: Posterior) -> Focus:
    fit, subspace = fit_of(posterior), posterior.subspace()
    if claim := fit.claim:
        label = f"{claim.role}: {claim.who(fit.data.coding)}"
        return Focus("subgroup", label, lambda x: claim.holds(fit.model, fit.data.coding, x) == 1)
    label = f"Effective subspace ({definition_of(subspace)})"
    return Focus("subspace", label, lambda x: fit.members(x, subspace.alpha, subspace.margin))
