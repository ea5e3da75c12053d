"""How simulated patients' outcomes come about."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, logit, ndtr
from jax.typing import ArrayLike
from jaxtyping import Array

from fkjax.contrasts.scores import ScoreDifference
from fkjax.likelihoods.logistic import risk
from fkjax.model.patients import Counts, Graded, Times

_MOST_EVENTS = 10_000  # that a patient may expect


class Timing(NamedTuple):
    """The settings of a simulated time to event."""

    median: ArrayLike
    shape: ArrayLike
    delay: ArrayLike  # before the effect starts
    dropout_rate: ArrayLike


class Simulated(NamedTuple):
    """One simulated trial's patients, with what is true of them and the lots that they drew."""

    x: Array
    arm: Array
    baseline: Array
    effect: Array  # 0 for a control
    sd: Array
    noise: Array  # standardised
    dropout_draw: Array  # uniform, and low for a patient who drops out early
    pilot_outcome: list[Array]  # the columns of a resampled patient's real outcome
    exposure: Array  # the share of the planned follow-up for which they stay


def _assigned_mean(baseline: Array, effect: Array, share: Array) -> Array:
    return share * effect


def _matching_mean(mean: Array, variance: Array) -> tuple[Array, Array]:
    return mean, jnp.sqrt(variance)


class Generator(NamedTuple):
    """Every look draws again with the same key, and must find its earlier patients unchanged."""

    draw: Callable[[Array, Simulated, Timing], Any]
    settings: tuple[str, ...] = ()  # of a study's outcome and scenarios, that not all have
    # The effect of being assigned, from the baseline, the effect and the share who adhere.
    assigned: Callable[[Array, Array, Array], Array] = _assigned_mean
    mean: Callable[[Array], Array] = jnp.asarray  # the outcome's, at a predictor
    # The predictor and the sd that would give an outcome's mean and variance.
    matching: Callable[[Array, Array], tuple[Array, Array]] = _matching_mean
    highest: float = np.inf  # predictor
    shortens: bool = False  # whether dropout cuts the exposure short, and leaves an outcome
    custom: Any = None  # the user's function, whose truth stands in for a scenario's formulas
    varies: bool = False  # whether that truth differs from trial to trial


def _amounts(key: Array, patients: Simulated, timing: Timing) -> Array:
    baseline = sum(patients.pilot_outcome, patients.baseline)
    return baseline + patients.effect + patients.sd * patients.noise


def _events(key: Array, patients: Simulated, timing: Timing) -> Array:
    chance = jax.nn.sigmoid(patients.baseline + patients.effect)
    return (ndtr(patients.noise) < chance).astype(float)


def _times(key: Array, patients: Simulated, timing: Timing) -> Times:
    """By inverting the cumulative hazard, in units of its value at the median."""
    median, shape, delay, _ = map(jnp.asarray, timing)
    own_time, own_event = patients.pilot_outcome or (None, 1)
    exposure = -log_ndtr(patients.noise) / np.log(2) if own_time is None else own_time**shape
    exposure, start = exposure * jnp.exp(-patients.baseline), (delay / median) ** shape
    exposure += jnp.maximum(exposure - start, 0) * jnp.expm1(-patients.effect)
    return censored(median * exposure ** (1 / shape), own_event == 1, patients, timing)


def censored(time: Array, event: Any, patients: Simulated, timing: Timing) -> Times:
    lost = -jnp.log(patients.dropout_draw) / timing.dropout_rate
    return Times(jnp.minimum(time, lost), (time <= lost) & event)


def _counts(key: Array, patients: Simulated, timing: Timing) -> Counts:
    """The negative binomial quantile at each normal score. Its dispersion is the sd squared."""
    log_rate = jnp.minimum(patients.baseline + patients.effect, np.log(_MOST_EVENTS))
    mean, dispersion = jnp.exp(log_rate) * patients.exposure, jnp.maximum(patients.sd**2, 1e-12)
    wanted = jnp.minimum(ndtr(patients.noise), 1 - 1e-9)

    def add(carry: Any) -> Any:
        counts, total, log_chance, y = carry
        log_chance += jnp.log(mean * (1 + dispersion * y) / (1 + dispersion * mean) / (y + 1))
        return counts + (total < wanted), total + jnp.exp(log_chance), log_chance, y + 1

    def short(carry: Any) -> Array:
        return jnp.any(carry[1] < wanted) & (carry[3] < 100 * _MOST_EVENTS)

    none = -jnp.log1p(dispersion * mean) / dispersion
    counts = lax.while_loop(short, add, (0 * mean, jnp.exp(none), none, jnp.zeros(())))[0]
    return Counts(counts, patients.exposure)


def _levels(contrast: ScoreDifference, key: Array, patients: Simulated, timing: Timing) -> Graded:
    noise = log_ndtr(patients.noise) - log_ndtr(-patients.noise)  # which is logistic
    latent = patients.baseline + patients.effect + noise
    level = jnp.sum(latent[:, None] > np.array(contrast.cutpoints), axis=1)
    return Graded(jnp.array(contrast.values)[level], level * 1.0)


def _assigned_odds(baseline: Array, effect: Array, share: Array) -> Array:
    def log_risk(sign: int) -> Array:
        own = jax.nn.log_sigmoid(sign * (baseline + effect)) - jax.nn.log_sigmoid(sign * baseline)
        return jnp.log1p(share * jnp.expm1(own))

    return log_risk(1) - log_risk(-1)


def _assigned_hazard(baseline: Array, effect: Array, share: Array) -> Array:
    """The hazards are then not proportional. This is their ratio up to the controls' median."""
    return jnp.log1p(-jnp.log1p(share * jnp.expm1(-np.log(2) * jnp.expm1(effect))) / np.log(2))


def _assigned_rate(baseline: Array, effect: Array, share: Array) -> Array:
    return jnp.log1p(share * jnp.expm1(effect))


def _assigned_level(
    contrast: ScoreDifference, baseline: Array, effect: Array, share: Array
) -> Array:
    rises = contrast.rise(baseline) + jnp.array([0, share])[:, None] * contrast.true_value(
        baseline, effect
    )
    control, treated = _with_rise(contrast, rises)
    return treated - control


def _matching_risk(mean: Array, variance: Array) -> tuple[Array, Array]:
    return logit(jnp.clip(mean, 1e-12, 1 - 1e-12)), 0 * mean


def _matching_hazard(chance: Array, variance: Array) -> tuple[Array, Array]:
    return jnp.log(-jnp.log1p(-jnp.clip(chance, 1e-12, 1 - 1e-12))), 0 * chance


def _matching_rate(mean: Array, variance: Array) -> tuple[Array, Array]:
    mean = jnp.maximum(mean, 1e-12)
    return jnp.log(mean), jnp.sqrt(jnp.maximum(variance - mean, 0)) / mean


def _matching_score(contrast: ScoreDifference, mean: Array, variance: Array) -> tuple[Array, Array]:
    return _with_rise(contrast, jnp.abs(mean - contrast.values[0])), 0 * mean


def _mean_score(contrast: ScoreDifference, predictor: Array) -> Array:
    return contrast.values[0] + contrast.turn * contrast.rise(predictor)


def _with_rise(contrast: ScoreDifference, rise: Array) -> Array:
    """The predictor that gives it."""
    grid = np.linspace(-25, 25, 501)
    found = jnp.interp(rise, contrast.rise(grid), grid)
    for _ in range(2):  # Newton's method
        reached, slope = jax.jvp(contrast.rise, (found,), (jnp.ones_like(found),))
        found += jnp.clip((rise - reached) / slope, -0.1, 0.1)
    return found


@dataclass(frozen=True)
class _OnScale:
    """A function with its first argument given. Unlike a partial one, it equals its like."""

    function: Callable[..., Any]
    contrast: ScoreDifference

    def __call__(self, *args: Any) -> Any:
        return self.function(self.contrast, *args)


_VISITS = "visits", "correlation", "leaving"
_TIMING = "median", "shape", "delay", "pilot_column", "pilot_event", "pilot_start"

AMOUNTS = Generator(_amounts, ("sd", "noise", "pilot_column", *_VISITS))
EVENTS = Generator(_events, _VISITS, _assigned_odds, risk, _matching_risk)
TIMES = Generator(_times, _TIMING, _assigned_hazard, matching=_matching_hazard)
COUNTS = Generator(
    _counts,
    ("dispersion", "leaving"),
    _assigned_rate,
    jnp.exp,
    _matching_rate,
    highest=float(np.log(_MOST_EVENTS)),
    shortens=True,
)


def levels_of(contrast: ScoreDifference) -> Generator:
    own = _levels, _assigned_level, _mean_score, _matching_score
    draw, assigned, mean, matching = (_OnScale(each, contrast) for each in own)
    return Generator(draw, ("probabilities", "utilities", *_VISITS), assigned, mean, matching)
