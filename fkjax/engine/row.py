"""The figures that a run keeps of each look."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.engine.enrolment import Roster
from fkjax.engine.lanes import take
from fkjax.families.family import Family
from fkjax.trial.decision import Action, Verdict
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.forecast import Outlook
from fkjax.trial.inputs import Snapshot
from fkjax.trial.subspace import is_beyond

# By the names of the stored arrays. Effects are amounts of benefit.
Row = dict[str, Any]
SAMPLED = "inclusion", "ess", "needed", "r_hat", "sweeps"
FORECAST = "conditional_power", "predictive_power", "next_stage"
_DECIDED = "prevalence", "widened", "prob_efficacy", "prob_futility"


def row_of(
    family: Family, roster: Roster, patients: Snapshot, verdict: Verdict, tested: Tested
) -> Row:
    lower, upper = _interval(verdict.delta)
    return {name: getattr(verdict, name) for name in _DECIDED} | {
        "action": jnp.where(jnp.isfinite(roster.time), verdict.action, int(Action.FAILED)),
        "enrolled": roster.enrolled,
        "observed": jnp.sum(patients.now.observed.used),
        "screened": roster.screened,
        "time": roster.time,
        "estimate": jnp.mean(verdict.delta),
        "lower": lower,
        "upper": upper,
        "p_value": tested.p_value,
        "z": tested.z,
        "events": family.likelihood.events(patients.now.observed),
        "short": patients.final,
    }


def claim_row(
    truths: tuple[Array, Array],
    margin: Any,
    place: Array,
    chosen: Array,
    estimate: Array,
    tested: Tested,
) -> Row:
    """With a menu. `truths` has the subgroups' mean benefits and utilities, by `place`."""
    truth, utility = take(truths, place)
    bounds = tested.carried["bound"]
    return {
        "subgroup": chosen,
        "z": tested.carried["z"][chosen],
        "claim_bound": bounds[chosen],
        "claim_estimate": estimate,
        "claim_truth": truth[chosen],
        "utility": utility[chosen],
        "familywise_error": jnp.any((bounds > margin) & ~is_beyond(truth, margin)),
        "bounds_hold": jnp.all(bounds <= truth),
    }


def forecast_row(outlook: Outlook) -> Row:
    return {name: getattr(outlook.choices, name)[outlook.taken] for name in FORECAST}


def _interval(draws: Float[Array, " draws"]) -> Float[Array, " 2"]:
    """The central 95%, by bisection: sorting would cost more than the decision.

    Its steps leave a tenth of the Monte Carlo error, or less.
    """
    centre = jnp.mean(draws)
    slabs = (draws - centre).astype(jnp.float32).reshape(8, 1, -1)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = sum((slab <= middle[:, None]).astype(slab.dtype) for slab in slabs)
        short = jnp.sum(below, axis=1) < np.array([0.025, 0.975]) * len(draws)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    ends = lax.fori_loop(0, 10, halve, (jnp.full(2, slabs.min()), jnp.full(2, slabs.max())))
    return centre + (ends[0] + ends[1]) / 2
