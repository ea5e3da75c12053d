"""The one decision rule, for simulated and for real trials."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fkjax.trial.inputs import Rules
from fkjax.trial.subgroups import Offer
from fkjax.trial.subspace import Draws, Rows, exceeds, is_member

DETECTION = 0.1  # the inclusion above which a predictive term counts as detected


class Action(IntEnum):
    CONTINUE = 0
    ENRICH = 1
    EFFICACY = 2
    FUTILITY = 3
    NO_EFFICACY = 4  # at the last look
    FAILED = 5  # the numbers are not finite, or the next cohort could not be found

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


FORESEEN = Action.CONTINUE, Action.ENRICH, Action.FUTILITY  # after which a trial could go on


class Stakes(NamedTuple):
    """What the draws of a look will be asked."""

    rules: Rules
    rows: Rows  # of the patients who are enrolled
    weights: Float[Array, " n"]  # 0 for padding
    z: Any = jnp.nan  # of the test of efficacy, if it has one
    offer: Offer | None = None  # of a test that has a menu
    hopeless: Any = False  # whether the predictive power is below the design's limit


class Verdict(NamedTuple):
    action: Int[Array, ""]
    prevalence: Float[Array, ""]  # of the subspace, before any widening
    widened: Bool[Array, ""]
    prob_efficacy: Float[Array, ""]  # NaN if the subspace is too small to be tested
    prob_futility: Float[Array, ""]
    shares: Float[Array, " n"]  # each patient's part in `delta`
    delta: Float[Array, " draws"]  # the mean benefit of the patients in the tested subspace
    subgroup: Any = 0  # of a menu, which then stands in the subspace's place


def subspace_of(
    rules: Rules, probability: Float[Array, " n"], weights: Float[Array, " n"]
) -> tuple[Array, Array, Array, Float[Array, " n"]]:
    """Its prevalence, whether it is widened or abandoned, and each patient's share in it."""
    members = is_member(probability, rules.alpha)
    # Rounded so that a share of exactly 0.05 is not lifted over the limit by the last bit.
    prevalence = jnp.round(jnp.sum(weights * members) / jnp.sum(weights), 12)
    small = prevalence <= rules.min_prevalence
    widened = (small | (prevalence >= rules.max_prevalence)) & rules.widens
    abandoned = small & ~widened
    tested = weights * (members | widened)
    return prevalence, widened, abandoned, jnp.where(abandoned, jnp.nan, tested / jnp.sum(tested))


def decide(stakes: Stakes, draws: Draws, probability: Float[Array, " n"]) -> Verdict:
    """`probability` is each patient's probability of benefit."""
    rules, rows, weights, z, offer, hopeless = stakes
    prevalence, widened, abandoned, shares = subspace_of(rules, probability, weights)
    chosen: Any = 0
    if offer is not None:
        certifies = jnp.any(offer.certified)
        narrows = (prevalence > rules.min_prevalence) & (rules.enriches | rules.last)
        chosen = offer.choose(probability, weights, narrows)
        own = weights * offer.members[chosen]
        prevalence, shares = jnp.sum(own) / jnp.sum(weights), own / jnp.sum(own)
        widened, abandoned = chosen == 0, abandoned & ~certifies
    delta = draws.astype(float) @ (rows.astype(float) @ shares)

    def share(event: Array) -> Array:
        return jnp.where(abandoned, jnp.nan, jnp.mean(event, dtype=float))

    prob_efficacy = share(delta > rules.efficacy_margin)
    prob_futility = share(delta < rules.futility_margin)
    rejected = jnp.greater_equal(z, rules.boundary) & (jnp.mean(delta) > rules.efficacy_margin)
    rejected = rejected if offer is None else certifies
    outcomes = [
        (~(jnp.all(jnp.isfinite(draws)) & jnp.isfinite(prevalence)), Action.FAILED),
        (exceeds(prob_efficacy, rules.efficacy) | rejected, Action.EFFICACY),
        (rules.last, Action.NO_EFFICACY),
        (abandoned | hopeless | exceeds(prob_futility, rules.futility), Action.FUTILITY),
        (~widened & rules.enriches, Action.ENRICH),
    ]
    action = jnp.select([when for when, _ in outcomes], [int(then) for _, then in outcomes])
    return Verdict(action, prevalence, widened, prob_efficacy, prob_futility, shares, delta, chosen)
