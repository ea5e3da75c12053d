"""Whether a look's data are those that the study planned, and carry on from the look before."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from fkjax.data.record import Coding, Data
from fkjax.errors import InputError
from fkjax.families.family import EventColumns
from fkjax.monitoring.enrichment import admitted
from fkjax.monitoring.match import COMPLETE, ID, OUTCOME, STRATUM, rows_of
from fkjax.notes import Kind, Note, notes_of
from fkjax.posterior.decision import Occasion

_OFF_PLAN = 0.1


def require_planned_arms(coding: Coding, control: str | None, treated: str | None) -> None:
    if coding.arms.reverses(control, treated):
        raise InputError(
            f"these arms reverse those of the study's [data] table. {coding.describe()} "
            "Correct the one that is wrong."
        )


def planned_events(planned: EventColumns, given: EventColumns) -> EventColumns:
    """Another column may stand in for the study's, but the study's may not be read another way."""
    ours, theirs = ((each.event or each.censored or "").casefold() for each in (planned, given))
    if theirs and theirs != ours:
        return given
    levels = {str(e.event_level).casefold() for e in (planned, given) if e.event_level is not None}
    if len(levels) > 1 or (theirs and bool(planned.event) != bool(given.event)):
        raise InputError(
            "this event is not that of the study's [data] table. Correct the one that is wrong."
        )
    level = given.event_level if planned.event_level is None else planned.event_level
    return (given if theirs else planned)._replace(event_level=level)


def check_sequel(before: Data, now: Data) -> tuple[Note, ...]:
    """Raise if `now` cannot follow `before`, else list the cautions."""
    _require_same_coding(before.coding, now.coding)
    if len(now.enrolled) < len(before.enrolled):
        raise InputError(
            f"the data have {len(now.enrolled):,} patients, fewer than the "
            f"{len(before.enrolled):,} of the previous look. Give all the patients so far, not "
            "just the new ones."
        )
    if _tally(rows_of(before), [ID]) == _tally(rows_of(now), [ID]):
        raise InputError(
            "these are the very patients and outcomes of the previous look. Give the new export."
        )
    return notes_of(Kind.PLAN, _cautions(before, now, _absent_or_altered(before, now)))


def departures(data: Data, before: Data | None, occasion: Occasion) -> Iterator[str]:
    test, look, (sizes, (*_, last), _), *_ = occasion
    n, x, unit = int(data.complete.sum()), data.enrolled, data.coding.family.clock.unit
    expected = np.array(sizes) * (1 - test.design.dropout)
    if abs(n / expected[look - 1] - 1) > _OFF_PLAN:
        nearest = int(np.abs(n - expected).argmin()) + 1
        yield (
            f"Look {look} was planned for about {expected[look - 1]:,.0f} {unit}, but the data "
            f"have {n:,}, so {test.caveats.off_plan}."
            + (f" Is this look {nearest}?" if nearest != look else "")
        )
    if before and not last.everyone:
        entered = len(x) - len(before.enrolled)
        gained = max(admitted(last, x).sum() - admitted(last, before.enrolled).sum(), 0)
        if gained < 0.9 * entered:
            yield (
                f"{entered:,} patients have entered since the previous look, but only {gained:,} "
                "more meet its criterion. The design assumes that all of them were screened by it."
            )


def _require_same_coding(before: Coding, now: Coding) -> None:
    if before.family != now.family:
        raise InputError(
            f"the previous look's outcome was {before.family.name}, and this one's is "
            f"{now.family.name}."
        )
    then, since = (each.event.casefold().partition(" = ") for each in (before, now))
    if then[0] == since[0] and then[2] != since[2] and {then[2], since[2]} <= {"0", "1", "2"}:
        raise InputError(
            f"the event was {before.event} at the previous look, and is {now.event} now."
        )
    if before.arms.reverses(now.arms.zero, now.arms.one) or before.sign != now.sign:
        raise InputError(
            f"this look reverses the previous one. Then: {before.describe()} Now: {now.describe()}"
        )
    for name, levels in before.levels.items():
        if levels.reverses(now.levels[name].zero, now.levels[name].one):
            raise InputError(
                f"the previous look coded {name!r} as 0 for {levels.zero!r} and 1 for "
                f"{levels.one!r}. Put its levels in that order in the study's [data] table."
            )


def _cautions(before: Data, now: Data, lost: int) -> Iterator[str]:
    if before.coding.outcome.casefold() != now.coding.outcome.casefold():
        yield (
            f"The outcome is {now.coding.outcome!r}, but at the previous look it was "
            f"{before.coding.outcome!r}."
        )
    if sorted(map(str.casefold, before.coding.strata)) != sorted(
        map(str.casefold, now.coding.strata)
    ):
        yield (
            f"The strata are {list(now.coding.strata)}, but at the previous look they were "
            f"{list(before.coding.strata)}."
        )
    if before.coding.event.casefold() != now.coding.event.casefold():
        yield f"The event is {now.coding.event}, but last time it was {before.coding.event}."
    if lost:
        yield (
            f"Of the {len(before.x):,} patients analysed at the previous look, {lost:,} are absent "
            "or have another arm, outcome or biomarker now. Check that these are corrections."
        )


def _absent_or_altered(before: Data, now: Data) -> int:
    """The outcome of a patient who was censored may grow, but nothing else may change."""
    earlier, current = rows_of(before), rows_of(now)
    final, unnamed = earlier[:, COMPLETE] == 1, [ID] * (before.ids is None or now.ids is None)
    return sum(
        (_tally(rows, free) - _tally(current, free)).total()
        for rows, free in [
            (earlier[final], unnamed),
            (earlier[~final], [*unnamed, OUTCOME, COMPLETE]),
        ]
    )


def _tally(rows: np.ndarray, ignored: list[int]) -> Counter[bytes]:
    return Counter(row.tobytes() for row in np.delete(rows, [*ignored, STRATUM], axis=1))
