"""What becomes of a batch's patients: their outcomes, their earlier visits, and who leaves."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from fkjax.engine.enrolment import Lots, draw_lots
from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.families.generators import Simulated
from fkjax.model.patients import Visits, main_of
from fkjax.runtime.compiler import on_host
from fkjax.study.population import Source
from fkjax.study.spec import ARM_NAMES, outcome_of
from fkjax.study.truth import Disturbance, Truth, disturbance_of
from fkjax.study.world import World
from fkjax.trial.design import treated_share

_ADHERENCE, _NOISE, _VISITS = range(3)  # the streams of a trial's key for its outcomes


class Attendance(NamedTuple):
    """The earlier visits, and the chance of leaving before each visit."""

    build_up: Float[np.ndarray, " earlier"]  # the share of the effect that each has reached
    correlation: ArrayLike  # of one visit's normal score with the next one's
    log_odds: float  # of leaving, to which the scenario's formula adds


class Conditions(NamedTuple):
    """What the trials of a batch take place in."""

    family: Family
    truth: Truth
    disturbance: Disturbance
    source: Source
    columns: Any  # of the model's biomarkers, among the population's
    drawn: Any = None  # each trial's values of the scenario's parameters, if it has any
    attendance: Attendance | None = None  # if there are earlier visits, or anyone leaves


def outcomes_of(
    conditions: Conditions, most: ArrayLike, keys: Array, x: Array, lots: Lots
) -> tuple[Any, Visits | None]:
    """Each trial's outcomes as they would be in the end, and what would be seen of them."""
    outcomes, values, log_odds = _courses(conditions, most, keys, x, lots)
    if conditions.attendance is None:
        return outcomes, None
    stays = jnp.cumprod(jax.nn.sigmoid(-conditions.attendance.log_odds - log_odds), axis=-1)
    if conditions.family.generator.shortens:  # those who leave do so at a uniform time
        exposure = jnp.minimum(lots.dropout_draw / (1 - stays[..., -1]), 1)
        return _courses(conditions, most, keys, x, lots, exposure)[0], None
    seen, ones = lots.dropout_draw[..., None] >= 1 - stays, jnp.ones(lots.arm.shape)
    return outcomes, Visits(jnp.where(seen, values, 0), seen, ones, ones * seen[..., -1])


def _courses(
    conditions: Conditions, most: ArrayLike, keys: Array, x: Array, lots: Lots, exposure: Any = 1.0
) -> tuple[Any, Any, Any]:
    """The outcomes. With attendance, each visit's value and the formula for leaving before it."""
    family, truth, disturbance, source, _, drawn, attendance = conditions
    shape, rows = lots.arm.shape, x.reshape(-1, x.shape[-1])
    drawn = None if drawn is None else jnp.repeat(drawn, shape[1], axis=0)
    true = truth(disturbance.scenario, source, rows, lots.arm.ravel(), drawn)
    baseline, effect, sd = true.reshape(3, *shape)
    baseline += disturbance.drift * jnp.arange(shape[1]) / (jnp.asarray(most) - 1)

    def stream(number: Any) -> Array:
        return jax.vmap(jax.random.fold_in, (0, None))(keys, number)

    if disturbance.adherence is not None:
        lapses = jax.vmap(partial(jax.random.uniform, shape=shape[1:]))(stream(_ADHERENCE))
        effect *= lapses < disturbance.adherence

    def draw(keys: Array, scores: Array, share: Any) -> Any:
        patients = Simulated(
            x=x[..., : len(truth.biomarkers)],
            arm=lots.arm,
            baseline=baseline,
            effect=lots.arm * effect * share,
            sd=disturbance.sd * sd,
            noise=disturbance.noise(scores),
            dropout_draw=lots.dropout_draw,
            pilot_outcome=[x[..., k] for k in range(len(truth.biomarkers), x.shape[-1])],
            exposure=jnp.full(shape, exposure, float),
        )
        return jax.vmap(family.generator.draw, (0, 0, None))(keys, patients, disturbance.timing)

    outcomes = draw(keys, lots.noise, 1)
    if attendance is None:
        return outcomes, None, None
    values, scores, kept = [main_of(outcomes)], lots.noise, attendance.correlation
    for visit, share in enumerate(attendance.build_up[::-1]):  # backwards, from the outcome
        fresh = jax.vmap(partial(jax.random.normal, shape=shape[1:]))(stream(_NOISE + 2 * visit))
        scores = kept * scores + jnp.sqrt(1 - jnp.square(kept)) * fresh
        values.insert(0, main_of(draw(stream(_VISITS + 2 * visit), scores, share)))

    def leaving(last: Array, unseen: Array) -> Array:
        names = {"last": last.ravel(), "unseen": unseen.ravel()}
        names |= dict.fromkeys(ARM_NAMES, lots.arm.ravel())
        found = truth.values({"leaving": names}, disturbance.scenario, source, rows, drawn)
        return found.reshape(shape)

    before = jnp.array([family.generator.mean(baseline), *values[:-1]])
    log_odds = jax.vmap(leaving, out_axes=-1)(before, jnp.array(values))
    return outcomes, jnp.stack(values, axis=-1), log_odds


def attendance_of(world: World, scenario: str, method: str) -> Attendance | None:
    """With the odds of leaving that give the design's dropout, in the whole population."""
    outcome, design = outcome_of(world.study, scenario), world.design(method)
    if not (design.dropout or outcome.visits):
        return None
    build_up = np.array([*outcome.visits.values()], float)
    each_time = 1 - (1 - design.dropout) ** (1 / (len(build_up) + 1))
    log_odds = math.log(each_time / (1 - each_time)) if each_time else -math.inf
    even = Attendance(build_up, outcome.correlation, log_odds)
    if not (outcome.leaving and design.dropout):
        return even

    def calibrated() -> Attendance:
        from scipy.optimize import brentq
        from scipy.special import expit

        disturbance = disturbance_of(world.study, scenario)
        drawn = world.parameters(scenario, len(world.outside))
        own = Conditions(world.family, world.truth, disturbance, world.source, None, drawn, even)
        added = _among_outsiders(own, world.outside, treated_share(design))
        if not np.isfinite(added).all():
            raise InputError(f"leaving is undefined or infinite in scenario {scenario!r}.")

        def excess(log_odds: float) -> float:
            return 1 - np.prod(expit(-log_odds - added), axis=1).mean() - design.dropout

        return even._replace(log_odds=brentq(excess, -added.max() - 750, 40 - added.min()))

    return world.kept((Attendance, scenario, design.dropout, design.allocation), calibrated)


@on_host
def _among_outsiders(conditions: Conditions, x: Array, treated: ArrayLike) -> Array:
    """The formula for leaving. Each patient is a trial of their own."""
    root = jax.random.key(0)
    lots = jax.tree.map(lambda each: each[:, None], draw_lots(root, len(x), None, treated))
    keys = jax.random.split(jax.random.fold_in(root, len(x)), len(x))
    return _courses(conditions, 2, keys, x[:, None], lots)[2][:, 0]
