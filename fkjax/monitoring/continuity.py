"""Whether a look's data are those that the study planned, and carry on from the look before."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from fkjax.data.outcomes import READERS
from fkjax.data.record import Coding, Data
from fkjax.errors import InputError
from fkjax.model.spec import Model, settled
from fkjax.monitoring.changes import same_strata
from fkjax.monitoring.decision import WITHHELD, PendingLook
from fkjax.monitoring.enrichment import admitted
from fkjax.monitoring.look import Look
from fkjax.monitoring.match import ID, STRATUM, rows_of
from fkjax.study.columns import DataColumns
from fkjax.study.spec import Study
from fkjax.tables.levels import Levels
from fkjax.tables.options import EventColumns
from fkjax.trial.design import Design, as_lines, is_capped
from fkjax.trial.efficacy.base import EfficacyTest

_OFF_PLAN, _THIN = 0.1, 0.5  # shares of a look's planned size, and of its stage's


def require_same_terms(study: Study, design: Design, previous: Look | None) -> None:
    """Nothing that a trial rests on is left to a default, which may not be what it began with."""
    if READERS[study.outcome.family].asks_direction and study.outcome.lower_is_better is None:
        kept = previous and str(previous.fit.data.coding.lower_is_better).lower()
        raise InputError(
            "say which direction is better. In the study's [outcome], add `lower_is_better = true` "
            "if an event or a high level is bad, or `lower_is_better = false` if it is good."
            + f" The previous look had {kept}."
            * bool(kept)
        )
    if not previous:
        return
    margins = [n for n in ("margin", "futility_margin") if n not in design.model_fields_set]
    fixed = [name for name in ("test", "type1", *margins) if name != previous.test.unused]
    began = {name: getattr(previous.design, name) for name in fixed}
    if lines := {name: value for name, value in began.items() if value != getattr(design, name)}:
        raise InputError(
            f"{' and '.join(lines)} cannot change once the arms have been compared. A trial keeps "
            f"the test that it began with, so put {as_lines(lines)} in the study's [design]."
        )


def require_same_plan(previous: Look, model: Model, design: Design) -> None:
    first = previous.history[0]
    if previous.decision.action == WITHHELD:
        raise InputError("the previous look's decision was withheld. Run it again with more draws.")
    fit = previous.fit
    old, new = (settled(x, {}).model_dump(exclude={"likelihood"}) for x in (fit.model, model))
    if old != new or bool(fit.model.likelihood) != bool(model.likelihood):
        raise InputError(
            f"the previous look used another model, of method {previous.method!r}. Restore it."
        )
    found = fit.data.coding.analyst(model).likelihood.fingerprint(fit.data.patients)
    if not np.allclose(found, fit.fingerprint, rtol=1e-9):
        raise model.likelihood.refusal(
            "has changed since the previous look: it gives that look's patients another density. "
            "Restore it as it was."
        )
    orphan = first.look > 1 and "skipped" not in first.departures
    if orphan and design.enrichment and design.weights == "population":
        raise InputError(
            "the previous look was itself run without the look before it. Run it again with that."
        )


def require_planned_arms(coding: Coding, stated: DataColumns) -> None:
    control, treated = (np.ravel(np.array(x, object)) for x in (stated.control, stated.treated))
    if _reverses(coding, control, treated):
        raise InputError(
            f"these arms reverse those of the study's [data] table. {coding.describe()} "
            "Correct the one that is wrong."
        )


def _reverses(coding: Coding, control: Iterable[Any], treated: Iterable[Any]) -> bool:
    """Whether any of these labels is in the other arm."""
    own = product(*map(coding.labels_of_arm, (coding.arms.zero, coding.arms.one)))
    given = list(product(control, treated))
    return any(Levels(*pair).reverses(*other) for pair in own for other in given)


def planned_events(planned: EventColumns, given: EventColumns) -> EventColumns:
    """Another column may stand in for the study's, but the study's may not be read another way."""
    ours, theirs = ((each.event or each.censored or "").casefold() for each in (planned, given))
    kept = {
        n: getattr(given, n) or getattr(planned, n) for n in ("start", "exposure", "outcome_levels")
    }
    if theirs and theirs != ours:
        return given._replace(**kept)
    stated = (np.ravel(e.event_level) for e in (planned, given) if e.event_level is not None)
    levels = {frozenset(str(level).casefold() for level in each) for each in stated}
    if len(levels) > 1 or (theirs and bool(planned.event) != bool(given.event)):
        raise InputError(
            "this event is not that of the study's [data] table. Correct the one that is wrong."
        )
    level = given.event_level if planned.event_level is None else planned.event_level
    return (given if theirs else planned)._replace(event_level=level, **kept)


def require_sequel(before: Data, now: Data, may_repeat: bool = False) -> None:
    _require_same_coding(before.coding, now.coding)
    old, new = (np.delete(rows_of(each), [ID, STRATUM], axis=1) for each in (before, now))
    if not may_repeat and sorted(map(bytes, old)) == sorted(map(bytes, new)):
        raise InputError(
            "these are the very patients and outcomes of the previous look. Give the new export "
            "or, to end the trial with these, --final."
        )


def altered(previous: Look, now: Data, test: EfficacyTest) -> Iterator[tuple[str, str]]:
    """What is not as at the previous look: its kind, and its words."""
    old, new = previous.fit.data.coding, now.coding
    idle = {
        name: getattr(test.design, name) for name in ("assumed_benefit", "time_unit", test.unused)
    }
    if previous.design.model_copy(update=idle) != test.design:
        risk = new.words(test).on_change
        yield "design", f"The design has changed since the previous look, so {risk} may not hold."
    if old.outcome.casefold() != new.outcome.casefold():
        yield (
            "outcome",
            f"The outcome is {new.outcome!r}, but at the previous look it was {old.outcome!r}.",
        )
    if not same_strata(previous.fit.data, now):
        yield (
            "strata",
            f"The strata are {list(new.strata)}, but at the previous look they were "
            f"{list(old.strata)}. They should be those of the randomisation.",
        )
    described = old.family.generator.shortens or old.family.levels
    if described and old.origin.casefold() != new.origin.casefold():
        yield "outcome", f"The outcome is read anew. Then: {old.origin} Now: {new.origin}"
    if old.event.casefold() != new.event.casefold():
        yield "event", f"The event is {new.event}, but last time it was {old.event}."


def off_plan(
    data: Data, pending: PendingLook, seen: bool, final: bool
) -> Iterator[tuple[str, str]]:
    """For a planned look whose size is not. An unplanned analysis may have `seen` its stage."""
    test, look, state, before, *_ = pending
    clock, n, words = data.coding.family.clock, int(data.complete.sum()), data.coding.words(test)
    expected = np.array(state.sizes)
    if test.design.events_in_subgroup and len(state.criteria) > 1:
        last = max(k for k in range(look - 1) if k not in test.skipped)
        new = data.complete & ~clock.complete(before) & admitted(state.criteria[-1], data.x)  # type: ignore[arg-type]
        if abs(new.sum() / (stage := expected[look - 1] - expected[last]) - 1) > _OFF_PLAN:
            text = f"Look {look} was planned for {stage:,.0f} new events in eligible patients"
            yield "size", f"{text}, but the data have {new.sum():,}, so {words.off_plan}."
        return
    overtaken = look < len(expected) and n >= expected[look]
    if abs(n / expected[look - 1] - 1) <= _OFF_PLAN and not overtaken:
        return
    text = (
        f"Look {look} was planned for about {expected[look - 1]:,.0f} {words.wording.unit}, but "
        f"the data have {n:,}, so {'the power is not as planned' if seen else words.off_plan}."
    )
    earlier = int(np.sum(clock.complete(before)))  # type: ignore[arg-type]
    if words.small_stage and n - earlier < _THIN * (expected[look - 1] - earlier):
        text += f" Its stage has only {n - earlier:,}.{words.small_stage}"
    if is_capped(test.design) and n < expected[look - 1] and look < len(expected):
        text += " If a cap has ended enrolment, the plan makes this the last look: give --final."
    if overtaken:
        text += f" They are already past the {expected[look]:,.0f} of look {look + 1}."
    nearest = int(np.abs(n - expected).argmin()) + 1
    doubtful = not final and nearest != look and abs(n / expected[nearest - 1] - 1) <= _OFF_PLAN
    yield "size", text + f" Is this look {nearest}?" * bool(doubtful)


def steered(departures: dict[str, str]) -> Iterator[tuple[str, str]]:
    """For a planned look that follows an unplanned analysis."""
    if departures.keys() & {"skipped", "final", "enrolled", "size"}:
        yield (
            "steered",
            "An unplanned analysis has seen part of this stage. The level holds only if what it "
            "saw had no part in the timing of this look, or in who was enrolled.",
        )


def unscreened(data: Data, before: Data, pending: PendingLook) -> Iterator[tuple[str, str]]:
    if (last := pending.state.criteria[-1]).everyone:
        return
    entered = len(data.enrolled) - len(before.enrolled)
    gained = max(admitted(last, data.enrolled).sum() - admitted(last, before.enrolled).sum(), 0)
    if gained < 0.9 * entered:
        yield (
            "unscreened",
            f"{entered:,} patients have entered since the previous look, but only {gained:,} more "
            "meet its criterion. The weights assume that all of them do. Say who was really "
            "enrolled: --enrolled everyone, or a formula (enrolled= in Python).",
        )


def _require_same_coding(before: Coding, now: Coding) -> None:
    if before.family.name == now.family.name and before.family.contrast != now.family.contrast:
        raise InputError(f"the levels or their scores have changed. Restore them. {before.origin}")
    if before.family.name != now.family.name:
        raise InputError(
            f"the previous look's outcome was {before.family.name}, and this one's is "
            f"{now.family.name}. Restore the study's family."
        )
    then, since = (each.event.casefold().partition(" = ") for each in (before, now))
    if then[0] == since[0] and then[2] != since[2] and {then[2], since[2]} <= {"0", "1", "2"}:
        raise InputError(
            f"the event was {before.event} at the previous look, and is {now.event} now. "
            "Give it as before (event= / --event, event_level= / --event-level)."
        )
    arms = map(now.labels_of_arm, (now.arms.zero, now.arms.one))
    if _reverses(before, *arms) or before.sign != now.sign:
        raise InputError(
            f"this look reverses the previous one. Then: {before.describe()} Now: {now.describe()} "
            "Give the arms and the direction as before."
        )
    for name, levels in before.levels.items():
        if levels.reverses(now.levels[name].zero, now.levels[name].one):
            raise InputError(
                f"the previous look coded {name!r} as 0 for {levels.zero!r} and 1 for "
                f"{levels.one!r}. Put its levels in that order in the study's [data] table."
            )
