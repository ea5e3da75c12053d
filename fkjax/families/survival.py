"""A time to an event, which may be censored: the Cox model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike
from jaxtyping import Array

from fkjax.errors import InputError
from fkjax.families.clocks import EventClock
from fkjax.families.contrasts import LogRank
from fkjax.families.cox import Partial, partial_likelihood
from fkjax.families.family import (
    CENSORING_NAME,
    EVENT_NAME,
    EventColumns,
    Outcomes,
    Prognosis,
    Timing,
    Wording,
    labelled,
)
from fkjax.families.linked import Linked, check_counts
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.spec import Model
from fkjax.model.target import Patients, Target
from fkjax.notes import Kind, Note

if TYPE_CHECKING:
    from fkjax.tables.table import Table

_YES, _NO = re.compile("(?i)1|true|y(es)?"), re.compile("(?i)0|not (true|y(es)?)")
_CLEAR = 3.0  # standard errors of a trend in the hazard ratio


@jax.tree_util.register_static
@dataclass(frozen=True)
class Survival(Linked):
    name = "survival"
    wording = Wording(
        contrast="log hazard ratio",
        better="{} hazards are better",
        simulated="a time whose log hazard is raised by the baseline, and by the effect if treated",
        claimed="log hazard ratio, by its own log-rank test,",
        ratio="hazard ratio",
        later_looks=" With times to event the first look is exact, and later ones rest on "
        "independent increments, as the log-rank test does.",
    )
    scales = (1.0, 1.0)
    settings = ("median", "shape", "delay", "pilot_column", "pilot_event")
    lower_is_better, pointwise, stratified = True, False, True
    clock, reported = EventClock(), ("events", "time", "short", "kaplan-meier")
    contrast = LogRank()
    # A censored time grows from look to look, so it cannot help to find its patient.
    event_column, id_column = "event", "id"

    def read(self, table: "Table", column: str, events: EventColumns) -> Outcomes:
        from fkjax.tables.levels import code_events  # which needs pandas

        if (events.event is None) == (events.censored is None):
            raise InputError(
                "a time to event needs one column that says how it ended: event= / --event (1 for "
                "an event), or censored= / --censored (0 for an event, as in ADaM's CNSR)."
            )
        times, name = table.numbers(column), table.column(events.event or str(events.censored))
        if (negative := times < 0).any():
            problem = (
                f"a time cannot be negative ({times[negative][0]:g}). If it means missing, say so "
                "(missing_codes= / --missing-code)."
            )
            raise table.refusal(column, int(negative.argmax()), problem)
        if events.event is not None or events.event_level is not None:
            event, label = code_events(table, name, events.event_level)
        else:
            event, label = _uncensored(table, name)
        return Outcomes(np.where(np.isnan(event), np.nan, times), event, f"{name} = {label}")

    def write(self, patients: Patients, column: str, events: EventColumns) -> dict[str, Any]:
        ending = (patients.event ^ bool(events.censored)) * 1
        if events.event_level is not None:
            ending = labelled(patients.event, patients.used, events.event_level)
        name = events.event or str(events.censored)
        return super().write(patients, column, events) | {name: ending}

    def check_joined(self, name: str, table: "Table") -> Iterator[str]:
        """A time ends at whichever visit it does."""
        return iter(())

    def check(self, name: str, patients: Patients, model: Model) -> Iterator[Note]:
        yield from check_counts(name, patients.arm, patients.event == 1)
        if not np.ptp(patients.outcome):
            raise InputError(
                f"every time in {name!r} is {patients.outcome[0]:g}, so the events have no order. "
                "Check the column, or fit whether they happened with the binary family."
            )
        if abs(z := _trend(patients)) > _CLEAR:
            yield Note(
                Kind.LIKELIHOOD,
                "The hazards are clearly not proportional: the arms' ratio "
                f"{'rises' if z > 0 else 'falls'} with time (z = {z:.1f}). Effects are averages "
                "over the follow-up, so see the Kaplan-Meier curves.",
            )

    def check_beside(self, name: str, table: "Table", event: str) -> Iterator[Note]:
        column, _, label = event.rpartition(" = ")
        named = EVENT_NAME.fullmatch(column)
        if CENSORING_NAME.fullmatch(column) and _YES.fullmatch(label):
            marks, flag = "censoring", "censored"
        elif named and not named["unsure"] and _NO.fullmatch(label):
            marks, flag = "the event", "event"
        else:
            return
        yield Note(
            Kind.VALUES,
            f"The event was read as {event}, but by its name that column marks {marks}. If so, "
            f"events and censoring are swapped: give it as {flag}= / --{flag}.",
        )

    def describe_outcomes(self, patients: Patients) -> dict[str, str]:
        time, event = np.asarray(patients.outcome), patients.event
        return {
            "Events": f"{event.sum():,} ({event.mean():.1%})",
            "Median time (Kaplan-Meier)": _median(time, event),
            "Median follow-up (reverse Kaplan-Meier)": _median(time, ~event),
        }

    def level(self, outcome: np.ndarray) -> float:
        return 0.0

    def prior_too_tight(self, model: Model, size: float) -> bool:
        return False

    def likelihood(self, patients: Patients) -> Partial:
        return partial_likelihood(patients)

    def centre(self, patients: Patients) -> Array:
        return jnp.zeros(())

    def columns(self, design: Array, used: Array) -> Array:
        """Centred, since the partial likelihood cannot see a constant."""
        return (design - jnp.mean(design, axis=1, where=used, keepdims=True)) * used

    def observe(self, predictor: Array, target: Target, site: str, seen: Patients | None) -> None:
        import numpyro

        if seen is not None:
            likelihood = self.likelihood(seen)
            numpyro.factor("outcome", likelihood.log_density(likelihood.arrange(predictor)))

    def is_new(self, patients: Patients, before: Patients) -> Any:
        """Everyone who has been at risk since the previous look."""
        further = (patients.outcome > before.outcome * (1 + 1e-6)) | (patients.event > 0)
        return patients.used & (~before.used | (further & (before.event == 0)))

    def scores(
        self, layout: Layout, basis: Basis, patients: Patients, before: Patients, shift: ArrayLike
    ) -> tuple[Array, Array]:
        """Events less expected events, up to the previous look and since."""
        predictor, new = self.blind_fit(layout, basis, patients), self.is_new(patients, before)
        expected = partial(self.likelihood(patients).expected, predictor, patients.stratum)
        whole = jnp.where(patients.used, patients.event - expected(patients.outcome), 0)
        earlier = jnp.where(before.used, expected(jnp.minimum(before.outcome, patients.outcome)), 0)
        return jnp.where(new, -earlier, whole), jnp.where(new, whole + earlier, 0)

    def claim_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        """The bound is rounded toward 1, so that it stays one."""
        digits = 2 if bound > 0.01 else 4
        limit = sign * np.floor(sign * np.exp(sign * bound) * 10**digits) / 10**digits
        side, ratio = "at least" if sign > 0 else "at most", np.exp(sign * estimate)
        return f"with a hazard ratio of {ratio:.2f}, and of {side} {limit:.{digits}f}"

    def simulate(self, prognosis: Prognosis, timing: Timing) -> tuple[Array, Array]:
        """Times come from inverting the cumulative hazard, in units of its value at the median."""
        median, shape, delay, dropout_rate = map(jnp.asarray, timing)
        own_time, own_event = prognosis.pilot_outcome or (None, 1)
        exposure = -log_ndtr(prognosis.noise) / np.log(2) if own_time is None else own_time**shape
        exposure, start = exposure * jnp.exp(-prognosis.baseline), (delay / median) ** shape
        exposure += jnp.maximum(exposure - start, 0) * jnp.expm1(-prognosis.effect)
        time, lost = (
            median * exposure ** (1 / shape),
            -jnp.log(prognosis.dropout_draw) / dropout_rate,
        )
        return jnp.minimum(time, lost), (time <= lost) & (own_event == 1)

    def events(self, patients: Patients) -> Array:
        return jnp.sum(patients.event, where=patients.used, dtype=float)


SURVIVAL = Survival()


def _median(time: np.ndarray, event: np.ndarray) -> str:
    order = np.lexsort((~event, time))
    halved = np.cumprod(1 - event[order] / np.arange(len(time), 0, -1)) <= 0.5 + 1e-12
    return f"{time[order][halved.argmax()]:.4g}" if halved.any() else "not reached"


def _uncensored(table: "Table", column: str) -> tuple[np.ndarray, str]:
    """ADaM numbers the reasons for censoring from 1."""
    from fkjax.tables.levels import code_events

    labels = {label for label in table.labels(column) if label is not None}
    if not all(label.isdecimal() for label in labels):
        censored, label = code_events(table, column, None)
        return 1 - censored, f"not {label}"
    codes = table.numbers(column)
    if len(labels) > 2:
        table.note(column, "0 was read as an event, and every other number as censored")
    return np.where(np.isnan(codes), np.nan, codes == 0), "0"


def _trend(patients: Patients) -> float:
    """The score test's z for a log hazard ratio of the arms that changes with the rank of time."""
    time, arm, event = (
        np.asarray(each) for each in (patients.outcome, patients.arm, patients.event)
    )
    strata = np.zeros(len(time)) if patients.stratum is None else patients.stratum
    ended, tables = np.sort(time[event == 1]), []
    for rows in (strata == each for each in np.unique(strata)):
        times, places = np.unique(time[rows], return_inverse=True)
        counts = [np.bincount(places, w[rows]) for w in (1 - arm, arm, event, event * arm)]
        at_risk = [np.cumsum(each[::-1])[::-1] for each in counts[:2]]
        tables.append([*at_risk, *counts[2:], np.searchsorted(ended, times) + counts[2] / 2])
    control, treated, events, theirs, rank = np.hstack(tables)
    log_ratio, at_risk_all = 0.0, control + treated
    for _ in range(20):
        share = treated / (treated + control * np.exp(-log_ratio))
        residuals, weights = theirs - events * share, events * share * (1 - share)
        log_ratio += np.clip(residuals.sum() / (weights.sum() + 1e-3), -1, 1)
    weights *= (at_risk_all - events) / np.maximum(at_risk_all - 1, 1)
    if weights.sum() < 2:
        return 0.0
    rank -= np.average(rank, weights=weights)
    return float(rank @ residuals / np.sqrt(weights @ rank**2 + 1))
