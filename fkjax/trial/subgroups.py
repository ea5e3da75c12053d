"""Who is in each subgroup of a menu, and the posterior's choice among them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fkjax.model.formula import Formula
from fkjax.model.patients import pad_rows
from fkjax.runtime.compiler import on_host

# A subgroup gains by each member's probability of benefit above a level. For a claim the level is
# fixed, and for enrolment it is a share of the highest probability. Where the evidence is near
# equal, more weight on the menu wins (by default, the simpler), and so does a higher z, which the
# next stage builds on. Each has the level, and the gains for a unit of log weight and of z.
TO_CLAIM, TO_ENROL = (0.85, 0.006, 0.007), (0.8, 0.008, 0.02)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Formulas:
    each: tuple[Formula, ...]

    def held(self, x: Float[Array, "n biomarkers"]) -> Bool[Array, "conditions n"]:
        """A row that always holds, and one for each formula. Plain thresholds are compared at
        once, since a built menu has dozens, which would each be compiled."""
        plain = {k: each.threshold for k, each in enumerate(self.each, 1) if each.threshold}
        others = {k: each for k, each in enumerate(self.each, 1) if not each.threshold}
        columns, cuts = np.reshape([*plain.values()], (-1, 2)).T
        rows = [jnp.ones(len(x), bool), x.T[columns.astype(int)] >= cuts[:, None]]
        rows += [each.at(x) > 0 for each in others.values()]
        return jnp.vstack(rows)[np.argsort([0, *plain, *others])]


class Subgroups(NamedTuple):
    """Each is where two conditions both hold, or all the rest.

    Condition 0 always holds, condition k is formula k, and condition -k is its opposite.
    """

    formulas: Formulas
    conditions: Int[Array, "subgroups 2"]
    rest: Bool[Array, " subgroups"]

    def members(self, x: Float[Array, "n biomarkers"], which: Any = slice(None)) -> Array:
        held = self.formulas.held(x)
        first, second = jnp.asarray(self.conditions)[which].T
        table = jnp.concatenate([held, ~held[:0:-1]])
        return (table[first] & table[second]) ^ jnp.asarray(self.rest)[which][..., None]

    def among(self, x: Any) -> Any:
        """The `members` among real patients."""
        return on_host(Subgroups.members)(self, pad_rows(x))[:, : len(x)]


class Offer(NamedTuple):
    """What a test leaves the posterior to choose from. The first subgroup is everyone."""

    members: Bool[Array, "subgroups n"]
    open: Bool[Array, " subgroups"]  # those that lie within the one that is being enrolled
    certified: Bool[Array, " subgroups"]
    log_weights: Float[Array, " subgroups"]
    enrolled: Int[Array, ""]  # the subgroup that is being enrolled
    z: Float[Array, " subgroups"]
    least: Float[Array, " subgroups"]  # that its estimate may be, whatever the model says
    margin: Any  # that a bound must pass
    plain: Any  # each subgroup's estimate by the test, with no allowance for its choice

    def gains(
        self, probability: Float[Array, " n"], weights: Float[Array, " n"]
    ) -> tuple[Float[Array, " subgroups"], Float[Array, " subgroups"]]:
        """Each subgroup's share, and its worth as a claim or, with none certified, to enrol."""
        sums = jnp.array([weights, weights * probability]) / jnp.sum(weights)
        share, benefit = sums @ self.members.T.astype(float)
        highest = jnp.max(probability, where=self.members[self.enrolled] & (weights > 0), initial=0)
        wins = jnp.any(self.certified)
        level, for_weight, for_z = jnp.where(wins, jnp.array(TO_CLAIM), jnp.array(TO_ENROL))
        level *= jnp.where(wins, 1, highest)
        return share, benefit - level * share + for_weight * self.log_weights + for_z * self.z

    def choose(
        self, probability: Float[Array, " n"], weights: Float[Array, " n"], narrows: Array
    ) -> Int[Array, ""]:
        """The best that is certified. Failing that the best to enrol, if enrolment `narrows`."""
        (share, gain), wins = self.gains(probability, weights), jnp.any(self.certified)
        among = jnp.where(wins, self.certified, self.open & (share > 0))
        return jnp.where(
            wins | narrows, jnp.argmax(jnp.where(among, gain, -jnp.inf)), self.enrolled
        )
