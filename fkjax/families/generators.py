"""How simulated patients' outcomes come about."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike
from jaxtyping import Array

from fkjax.model.patients import Times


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


def _assigned_mean(baseline: Array, effect: Array, share: Array) -> Array:
    return share * effect


class Generator(NamedTuple):
    """Every look draws again with the same key, and must find its earlier patients unchanged."""

    draw: Callable[[Array, Simulated, Timing], Any]
    settings: tuple[str, ...] = ()  # of a study's outcome and scenarios, that not all have
    # The effect of being assigned, from the baseline, the effect and the share who adhere.
    assigned: Callable[[Array, Array, Array], Array] = _assigned_mean


def _amounts(key: Array, patients: Simulated, timing: Timing) -> Array:
    baseline = sum(patients.pilot_outcome, patients.baseline)
    return baseline + patients.effect + patients.sd * patients.noise


def _events(key: Array, patients: Simulated, timing: Timing) -> Array:
    risk = jax.nn.sigmoid(patients.baseline + patients.effect)
    return (ndtr(patients.noise) < risk).astype(float)


def _times(key: Array, patients: Simulated, timing: Timing) -> Times:
    """By inverting the cumulative hazard, in units of its value at the median."""
    median, shape, delay, dropout_rate = map(jnp.asarray, timing)
    own_time, own_event = patients.pilot_outcome or (None, 1)
    exposure = -log_ndtr(patients.noise) / np.log(2) if own_time is None else own_time**shape
    exposure, start = exposure * jnp.exp(-patients.baseline), (delay / median) ** shape
    exposure += jnp.maximum(exposure - start, 0) * jnp.expm1(-patients.effect)
    time, lost = median * exposure ** (1 / shape), -jnp.log(patients.dropout_draw) / dropout_rate
    return Times(jnp.minimum(time, lost), (time <= lost) & (own_event == 1))


def _assigned_odds(baseline: Array, effect: Array, share: Array) -> Array:
    def log_risk(sign: int) -> Array:
        own = jax.nn.log_sigmoid(sign * (baseline + effect)) - jax.nn.log_sigmoid(sign * baseline)
        return jnp.log1p(share * jnp.expm1(own))

    return log_risk(1) - log_risk(-1)


def _assigned_hazard(baseline: Array, effect: Array, share: Array) -> Array:
    """The hazards are then not proportional. This is their ratio up to the controls' median."""
    return jnp.log1p(-jnp.log1p(share * jnp.expm1(-np.log(2) * jnp.expm1(effect))) / np.log(2))


_VISITS = "visits", "correlation", "leaving"
_TIMING = "median", "shape", "delay", "pilot_column", "pilot_event", "pilot_start"

AMOUNTS = Generator(_amounts, ("sd", "noise", "pilot_column", *_VISITS))
EVENTS = Generator(_events, _VISITS, _assigned_odds)
TIMES = Generator(_times, _TIMING, _assigned_hazard)
