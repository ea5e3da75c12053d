"""Who could enter after a look, and the weights that undo that choice."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from fkjax.trial.subgroups import Formulas, Subgroups
from fkjax.trial.subspace import Benefit, is_member


class Criterion(NamedTuple):
    """Who could enter after a look: everyone, the members of its subspace, or a subgroup."""

    enrolled: Any = 0  # by that look
    everyone: Any = True
    prevalence: Any = 1.0  # of those who could, as that look estimated it
    margin: Any = 0.0
    alpha: Any = 0.05
    benefit: Benefit | None = None
    subgroup: Any = 0  # if there is a menu, which of its subgroups
    menu: Subgroups | None = None
    stated: Formulas | None = None  # who was really enrolled, if a committee chose otherwise
    open: Any = None  # and then which subgroups of a menu stay in the test

    def resting_on(self, menu: Subgroups | None, benefit: Benefit | None) -> "Criterion":
        """On a subgroup of any menu, and otherwise on the subspace of that posterior."""
        return self._replace(menu=menu, benefit=None if menu else benefit)


def admits(criterion: Criterion, x: Float[Array, "n biomarkers"]) -> Bool[Array, " n"]:
    if criterion.stated is not None:
        return criterion.stated.each[0].at(x) > 0
    if criterion.menu is not None:
        return criterion.menu.members(x, criterion.subgroup)
    if (benefit := criterion.benefit) is None:
        return jnp.ones(len(x), bool)
    # Real looks may differ in their last columns, which mark imputed values and bear on no
    # effect.
    columns = len(benefit.layout.biomarkers)
    own = jnp.pad(x, ((0, 0), (0, max(columns - x.shape[1], 0))))[:, :columns]

    def members() -> Array:
        return is_member(benefit.probability(benefit.rows(own), criterion.margin), criterion.alpha)

    return lax.cond(criterion.everyone, lambda: jnp.ones(len(x), bool), members)


def population_weights(
    pasts: Sequence[tuple[Any, Any]], eligible: Sequence[Array], weights: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Each of the `weights` over that patient's chance of being enrolled.

    `pasts` has the number enrolled as each criterion was set, and its prevalence as estimated then.
    `eligible` has who, of all the trial's patients, meets it. The first takes everyone.
    """
    totals = [*(enrolled for enrolled, _ in pasts), jnp.sum(weights > 0)]
    sizes = [jnp.maximum(after - before, 0) for before, after in pairwise(totals)]
    chances = [
        jnp.where(admitted, size / prevalence, 0)
        for size, admitted, (_, prevalence) in zip(sizes, eligible, pasts, strict=True)
    ]
    return weights * (1 / sum(chances[1:], chances[0]))
