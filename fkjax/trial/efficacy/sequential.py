"""What the tests share that combine independent stages, and spend their error over the looks."""

from itertools import pairwise
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from fkjax.errors import InputError
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.efficacy.boundaries import lan_demets, spending_boundaries
from fkjax.trial.inputs import Rules

_LEAST_SHARE = 1e-4  # of the information, in one stage
_LOWEST_Z = -4.0  # stands for a p-value of 1, and is too low ever to help


class SequentialTest(EfficacyTest):
    settings: ClassVar[tuple[str, ...]] = "spending", "stage_weights"
    unused, holds_level, statistic = "efficacy", True, "z"
    has_stages = True

    @property
    def errors_spent(self) -> tuple[float, ...]:
        """Up to each look."""
        if isinstance(spending := self.design.spending, str):
            return lan_demets(spending, self.design.type1, self.information)
        return tuple(spending)

    @property
    def boundaries(self) -> tuple[float, ...]:
        return spending_boundaries(self.information, self.errors_spent)

    def check(self) -> None:
        design, looks, spent = self.design, len(self.design.looks), self.design.spending
        if design.stage_weights and len(design.stage_weights) != looks:
            raise InputError(f"stage_weights needs one weight for each of the {looks} looks.")
        if np.diff(self.information, prepend=0).min() < _LEAST_SHARE:
            raise InputError(
                f"a stage has less than {_LEAST_SHARE:g} of the information. Drop its look, or "
                "give it more in stage_weights."
            )
        if isinstance(spent, tuple) and not (
            len(spent) == looks
            and all(earlier <= later for earlier, later in pairwise((0, *spent)))
            and np.isclose(spent[-1], design.type1, rtol=1e-6, atol=0)
        ):
            raise InputError(
                f"spending lists the error spent up to each of the {looks} looks, so it never "
                f"falls and ends at type1 ({design.type1:g}). It is {list(spent)}."
            )

    def require_same(self, earlier: Any) -> None:
        """The sizes may change, since the weights alone keep the stages' z standard normal."""
        super().require_same(earlier)
        old, new = (
            (*each.information, *each.errors_spent, each.design.efficacy_margin)
            for each in (earlier, self)
        )
        if len(old) != len(new) or not np.allclose(old, new, rtol=1e-4, atol=1e-9):
            weights = np.sqrt(np.diff(earlier.information, prepend=0)).round(6).tolist()
            raise InputError(
                "type1, spending, efficacy_margin and the stages' weights cannot change once the "
                "arms have been compared. Restore them. To change the sizes, set stage_weights = "
                f"{weights}."
            )

    def figures(self, look: int, tested: Tested, subgroup: int = 0) -> dict[str, Any]:
        found = {"p_value": float(tested.p_value), "z": float(tested.z)}
        planned = {"boundary": self.boundaries[look], "error_spent": self.errors_spent[look]}
        return found | planned | {"arrangements": int(tested.arrangements) or None}


def combine(rules: Rules, before: Any, p: Any) -> Array:
    """The inverse-normal z of all the stages so far. `before` is that of the previous look."""
    share: Any = rules.stage_share
    return jnp.sqrt(1 - share) * before + jnp.sqrt(share) * jnp.maximum(-ndtri(p), _LOWEST_Z)


def needed_p(rules: Rules, before: Any) -> Array:
    """The stage p-value that just reaches the boundary."""
    share: Any = rules.stage_share
    return ndtr(-(rules.boundary - jnp.sqrt(1 - share) * before) / jnp.sqrt(share))
