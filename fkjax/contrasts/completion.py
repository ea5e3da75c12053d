"""Doubly robust outcomes, which stand for all the patients who are due when some are missing.

An outcome is what the patient's variables foretell, plus what each visit adds to that, over the
chance of being still there. It is right on average if either the forecasts or the chances are.
`docs/missing.md` has the method.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ops import segment_sum
from jaxtyping import Array, Bool, Float

from fkjax.contrasts.prognosis import Covariates
from fkjax.likelihoods.gram import ridge_inverse
from fkjax.model.patients import Patients, with_main

_FREE = 10.0  # the scale of a column that is as good as free, where all have a ridge of 1
_LEAST_CHANCE = 0.1
_NEWTON_STEPS = 5
_POOLING = 2  # patients' worth of shrinkage in a stratum's level

ByVisit = Float[Array, "visits n"]


def completed(patients: Patients, covariates: Covariates, plain: np.ndarray) -> Patients:
    """The `plain` covariates are those that are no spline's slots, and may differ by arm."""
    assert patients.visits is not None
    used, arm = patients.used, jnp.where(patients.used, patients.arm, 0)
    seen = patients.visits.seen.T & used
    values = jnp.where(seen, patients.visits.values.T, 0)
    present = lax.cummax(seen.astype(int), reverse=True) > 0  # seen then, or later
    standard = _standardised(values, seen)
    history, lines = _carried(standard, seen), covariates[plain] / np.sqrt(1 + plain.sum() / 2)
    if patients.stratum is not None:
        level = _level_of_stratum(standard[-1], seen[-1], arm, patients.stratum)
        covariates, lines = jnp.vstack([covariates, level]), jnp.vstack([lines, level])

    def known(visit: Array) -> Array:
        return history * (np.arange(len(history)) < visit)[:, None]

    def design(visit: Array) -> Array:
        free, by_arm = jnp.array([used * 1.0, arm - 0.5]) * _FREE, [lines, known(visit)]
        return jnp.vstack([free, covariates, known(visit), (arm - 0.5) * jnp.vstack(by_arm)]) * used

    def weigh(before: tuple[Array, Array, Array], visit: Array) -> tuple[tuple, tuple]:
        """The weights are then moved a little, so that those present match all who were there."""
        at_risk, chance, weights = before
        columns = jnp.vstack([used * _FREE, lines, known(visit)])
        chance *= _staying(columns, arm, at_risk, present[visit])
        inverted, own = present[visit] / jnp.maximum(chance, _LEAST_CHANCE), design(visit)
        inverse = ridge_inverse((own * present[visit]) @ own.T)
        weights = inverted + present[visit] * (own @ (weights - inverted) @ inverse @ own)
        return (present[visit], chance, weights), (inverse, weights)

    def step_back(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        """What was foretold before a visit, by the other patients' fit, and what the visit adds."""
        visit, inverse = given
        smoother = inverse @ (own := design(visit)) * present[visit]
        fitted, leverage = smoother @ later @ own, jnp.sum(smoother * own, axis=0)
        added = present[visit] * (later - fitted) / (1 - leverage)
        return jnp.where(present[visit], later - added, fitted), added

    numbers, everyone = jnp.arange(len(seen)), (used, jnp.ones(len(used)), used * 1.0)
    _, (inverses, weights) = lax.scan(weigh, everyone, numbers)
    centre = jnp.sum(values[-1]) / jnp.maximum(jnp.sum(seen[-1]), 1)
    foretold, added = lax.scan(step_back, values[-1] - centre, (numbers, inverses), reverse=True)
    weighted = weights * added
    total = jnp.sum(weighted, axis=0)
    # The real outcomes vary about what was foretold by as much as all the visits add.
    worth = jnp.clip(jnp.sum(weighted * added) / (total @ total + 1e-300), _LEAST_CHANCE, 1)

    whole = jnp.all(seen[-1] == used)
    outcome = jnp.where(whole | ~used, values[-1], centre + foretold + total)
    visits = patients.visits._replace(
        worth=jnp.full(len(used), jnp.where(whole, 1.0, worth)),
        weights=jnp.where(whole, used, jnp.maximum(weights[-1], 0)),
    )
    return patients._replace(outcome=with_main(patients.outcome, outcome), visits=visits)


def _standardised(values: ByVisit, seen: Bool[Array, "visits n"]) -> ByVisit:
    count = jnp.maximum(jnp.sum(seen, axis=1, keepdims=True), 1)
    centred = seen * (values - jnp.sum(values, axis=1, keepdims=True) / count)
    spread = jnp.sqrt(jnp.sum(centred**2, axis=1, keepdims=True) / count)
    return centred / jnp.where(spread > 1e-9 * jnp.abs(values).max(), spread, jnp.inf)


def _carried(values: ByVisit, seen: Bool[Array, "visits n"]) -> Array:
    """The last value that had been seen by each of the earlier visits."""
    latest = lax.cummax(jnp.where(seen, np.arange(len(seen))[:, None], 0))
    return jnp.take_along_axis(values, latest, axis=0)[:-1]


def _level_of_stratum(outcome: Array, seen: Array, arm: Array, stratum: Array) -> Array:
    """The mean outcome of the others in each patient's stratum, against their arms' means."""

    def totals(values: Array, groups: Array) -> Array:
        return segment_sum(values * 1.0, groups, len(values))[groups]

    arm = arm.astype(int)
    own = seen * (outcome - totals(outcome, arm) / jnp.maximum(totals(seen, arm), 1))
    return (totals(own, stratum) - own) / (totals(seen, stratum) - seen + _POOLING)


def _staying(columns: Array, arm: Array, at_risk: Array, stays: Array) -> Float[Array, " n"]:
    """Each patient's chance, by a ridge logistic fit in their arm. The first column is constant."""

    def in_arm(among: Array) -> Array:
        stayed, left = jnp.sum(among & stays), jnp.sum(among & ~stays)

        def improve(_: Array, coef: Array) -> Array:
            chance = jax.nn.sigmoid(coef @ columns)
            information = (columns * among * chance * (1 - chance)) @ columns.T
            step = ridge_inverse(information) @ (columns @ (among * (stays - chance)) - coef)
            reach = jnp.sqrt(among @ (step @ columns) ** 2 / (stayed + left + 1))
            return coef + step / jnp.maximum(reach, 1)

        start = jnp.zeros(len(columns)).at[0].set(jnp.log((stayed + 0.5) / (left + 0.5)) / _FREE)
        fitted = jax.nn.sigmoid(lax.fori_loop(0, _NEWTON_STEPS, improve, start) @ columns)
        return jnp.where(left > 0, fitted, 1)

    control, treated = jax.vmap(in_arm)(at_risk & (arm == np.arange(2)[:, None]))
    return jnp.where(arm == 1, treated, control)
