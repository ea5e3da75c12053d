"""A time to an event, which may be censored: the Cox model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike
from jaxtyping import Array

from fkjax.errors import InputError
from fkjax.families import life_table
from fkjax.families.clocks import EventClock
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
    with_limits,
)
from fkjax.families.linked import Linked, check_counts
from fkjax.families.log_rank import LogRank
from fkjax.families.proportional import trend
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.spec import Model
from fkjax.model.target import Patients, Target
from fkjax.notes import Doubt, Kind, Note, notes_of

if TYPE_CHECKING:
    from fkjax.tables.patients import Joining
    from fkjax.tables.table import Table

_YES, _NO = re.compile("(?i)1|true|y(es)?"), re.compile("(?i)0|not (true|y(es)?)")
_ALIVE = re.compile(r"(?i)(.*[ _.])?(alive|surviv(ed|or|ing)|event.?free)")
_FAILED = re.compile(
    r"(?i)(.*[ _.])?(delta|evt|fail(ed|ure)?|relapsed?|progress(ed|ion)|recurrence)"
)
_CLEAR = 3.0  # standard errors of a trend in the hazard ratio


@jax.tree_util.register_static
@dataclass(frozen=True)
class Survival(Linked):
    name = "survival"
    wording = Wording(
        contrast="log hazard ratio",
        better="{} hazards are better",
        changed="the hazard",
        simulated="a time whose log hazard is raised by the baseline, and by the effect if treated",
        claimed="log hazard ratio, given the model's variables,",
        likelihood="Cox's partial likelihood, within any strata",
        ratio="hazard ratio",
        margin="It is a benefit in log hazard: -0.262 lets the treatment be 1.3 times as bad.",
        later_looks=" With times to event the first look is exact, and later ones rest on "
        "independent increments, as the log-rank test does.",
    )
    scales = (1.0, 1.0)
    settings = ("median", "shape", "delay", "pilot_column", "pilot_event", "pilot_start")
    lower_is_better, pointwise, stratified = True, False, True
    clock, reported = EventClock(), ("events", "time", "short", "kaplan-meier")
    contrast = LogRank()
    # A censored time grows from look to look, so it cannot help to find its patient.
    event_column, id_column = "event", "id"

    def read(self, table: "Table", column: str, events: EventColumns) -> Outcomes:
        from fkjax.tables.levels import code_events  # which needs pandas
        from fkjax.tables.times import elapsed

        if (events.event is None) == (events.censored is None):
            raise InputError(
                "a time to event needs one column that says how it ended: event= / --event (1 for "
                "an event), or censored= / --censored (0 for an event, as in ADaM's CNSR)."
            )
        name = table.column(events.event or str(events.censored))
        times, origin = (
            elapsed(table, events.start, column) if events.start else (table.numbers(column), "")
        )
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
        return Outcomes(
            np.where(np.isnan(event), np.nan, times), event, f"{name} = {label}", origin
        )

    def write(self, patients: Patients, column: str, events: EventColumns) -> dict[str, Any]:
        ending = (patients.event ^ bool(events.censored)) * 1
        if events.event_level is not None:
            ending = labelled(patients.event, patients.used, events.event_level)
        name = events.event or str(events.censored)
        start = {events.start: np.zeros(len(ending), int)} if events.start else {}
        return super().write(patients, column, events) | {name: ending} | start

    def joining(self, column: str, events: EventColumns) -> "Joining | None":
        from fkjax.tables.times import to_first_event

        def join(table: "Table", owners: Any) -> "Table | None":
            names: Any = events.start, column, events.event or events.censored
            named = all(name and table.has(name) for name in names)
            if len(owners.names) == len(table) or not named:
                return None
            read = partial(self.read, column=column, events=events)
            return to_first_event(table, owners, names, lambda rows: read(rows).event)

        return join

    def check_enrolled(self, table: "Table", column: str, events: EventColumns) -> None:
        from fkjax.tables.levels import note_event_levels, refuse_bare_flag
        from fkjax.tables.times import note_unjoined_rows, refuse_times_of_one_ending

        if events.start:
            note_unjoined_rows(table, events.start, column)
        for name in filter(None, events[:2]):
            refuse_bare_flag(table.take(~table[column].absent()), name, events.event_level)
            refuse_times_of_one_ending(table, column, name)
            otherwise = "censored (so a competing event makes the ratio cause-specific)"
            note_event_levels(table, name, events.event_level, otherwise)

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
        if abs(z := trend(patients, model)) > _CLEAR:
            yield Note(
                Kind.LIKELIHOOD,
                "The hazards are clearly not proportional: the arms' ratio "
                f"{'rises' if z > 0 else 'falls'} with time (z = {z:.1f}). Effects are averages "
                "over the follow-up, so see the Kaplan-Meier curves.",
            )

    def check_beside(self, name: str, table: "Table", event: str, origin: str) -> Iterator[Note]:
        from fkjax.tables.times import origin_cautions

        yield from notes_of(Kind.VALUES, () if origin else origin_cautions(table, name))
        column, _, label = event.rpartition(" = ")
        named = EVENT_NAME.fullmatch(column)
        if (CENSORING_NAME.fullmatch(column) or _ALIVE.fullmatch(column)) and _YES.fullmatch(label):
            marks, flag = "censoring", "censored"
        elif ((named and not named["unsure"]) or _FAILED.fullmatch(column)) and _NO.fullmatch(
            label
        ):
            marks, flag = "the event", "event"
        else:
            return
        text = (
            f"The event was read as {event}, but by its name that column marks {marks}. If so, "
            f"events and censoring are swapped: give it as {flag}= / --{flag}."
        )
        yield Note(Kind.VALUES, Doubt(text))

    def describe_outcomes(self, patients: Patients) -> dict[str, str]:
        time, event = np.asarray(patients.outcome), patients.event
        return {
            "Events": f"{event.sum():,} ({event.mean():.1%})",
            "Median time (Kaplan-Meier)": _median(time, event),
            "Median follow-up (reverse Kaplan-Meier)": _median(time, ~event),
        }

    def compare_arms(self, patients: Patients, level: float, horizon: Any) -> dict[str, Any]:
        arms = (patients.arm == each for each in (0, 1))
        means = [
            life_table.restricted_mean(patients.outcome[k], patients.event[k], horizon)
            for k in arms
        ]
        (control, treated), variances = np.transpose(means)
        found = with_limits("plain", *life_table.log_hazard_ratio(patients), level=level)
        found |= with_limits("rmst", treated - control, variances.sum() ** 0.5, level)
        return {"events": int(patients.event.sum())} | found | {"horizon": horizon}

    def horizon(self, patients: Patients, given: Any) -> float:
        if given is None:
            return life_table.usual_horizon(patients)
        if isinstance(given, bool) or not (isinstance(given, Real) and 0 < float(given) < np.inf):
            raise InputError(f"horizon should be a time above 0, not {given!r:.60}.")
        return float(given)

    def pool_visits(self, outcome: np.ndarray, event: Any, patient: np.ndarray) -> tuple[Any, Any]:
        """The shortest time that ends in an event, or else the longest."""
        order = np.lexsort((np.where(event, outcome, -outcome), ~event, patient))
        chosen = order[np.unique(patient[order], return_index=True)[1]]
        return outcome[chosen], event[chosen]

    def curvature(self, patients: Patients, slopes: Array) -> Array:
        """The expected events, as if the baseline hazard were known."""
        return jnp.maximum(patients.event - slopes, 0)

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
        return self.claim_amounts(estimate, bound, sign)

    def no_worse_text(self, estimate: float, bound: float, sign: float, outcome: str) -> str:
        return "it has " + self.claim_amounts(estimate, bound, sign).removeprefix("with ")

    def claim_amounts(self, estimate: float, bound: float, sign: float) -> str:
        """The bound is rounded toward harm, so that it stays one."""
        digits = 2 if abs(bound) > 0.01 else 4
        limit = sign * np.floor(sign * np.exp(sign * bound) * 10**digits) / 10**digits
        side, ratio = "at least" if sign > 0 else "at most", np.exp(sign * estimate)
        return f"with a hazard ratio of {ratio:.2f}, and of {side} {limit:.{digits}f}"

    def chance_to_count(self, predictor: np.ndarray, pilot: np.ndarray, share: float) -> Any:
        """Of an event, if everyone were followed for as long."""
        hazards = np.exp(predictor - predictor.max())
        if pilot.size:
            hazards *= pilot[:, 1] / np.maximum(pilot[:, 0], 1e-6 * pilot[:, 0].max())
        follow_up = np.geomspace(1e-3, 1e3, 200)[:, None] / np.median(hazards[hazards > 0])
        chances = -np.expm1(-follow_up * hazards)
        return chances[np.argmin(np.abs(chances.mean(axis=1) - share))]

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
    times, *_, curve = life_table.kaplan_meier(time, event)
    return f"{halved[0]:.4g}" if len(halved := times[curve <= 0.5 + 1e-12]) else "not reached"


def _uncensored(table: "Table", column: str) -> tuple[np.ndarray, str]:
    """ADaM numbers the reasons for censoring from 1."""
    from fkjax.tables.levels import code_events

    labels = {label for label in table.labels(column) if label is not None}
    zero = table[column].value_labels().get("0", "")  # of codes that have labels
    if re.search(r"(?i)^cens|alive|no event", zero):
        raise InputError(
            f"{table.name}: in {column!r}, 0 is labelled {zero!r}, but as censored= / --censored "
            "it would be the event. Give the column as event= / --event, with its --event-level."
        )
    if not (zero or all(label.isdecimal() for label in labels)):
        censored, label = code_events(table, column, None)
        return 1 - censored, f"not {label}"
    codes = table[column].numbers()
    if len(labels) > 2 or zero:
        event = f"0 ({zero})" if zero else "0"
        table.note(column, f"{event} was read as an event, and every other number as censored")
    return np.where(np.isnan(codes), np.nan, codes == 0), "0"
