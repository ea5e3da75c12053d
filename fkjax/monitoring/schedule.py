"""Which analysis this is: a planned look, an extra one or an overrun, and which looks it skips."""

import math
from typing import Annotated, Any, Self

from pydantic import StringConstraints, model_validator

from fkjax.data.record import Data
from fkjax.errors import InputError, listed
from fkjax.monitoring.changes import FEW
from fkjax.monitoring.history import EXTRA, OVERRUN, PLANNED, Entry, held, underlying
from fkjax.monitoring.look import ACTIONS, STOPS, Look
from fkjax.settings import Flag, Positive, Settings
from fkjax.tables.options import ALL_DUE, OBSERVED_DUE
from fkjax.tables.table import Table
from fkjax.trial.design import Design, calendar_of, check_look
from fkjax.trial.efficacy.base import EfficacyTest

OVERRUN_SHARE = 0.1  # of a stage: what a look after a stop may bring, and be taken for an overrun
DUE = "due"  # the column that says whose outcome is, unless the user names another
_HARMLESS = (
    0.01  # the share without an outcome who are taken to be waiting for it, with no question
)

Text = Annotated[str, StringConstraints(strict=True, strip_whitespace=True, min_length=1)]


class Declared(Settings):
    """What the user says of a look."""

    look: Any = None  # its number, which is checked against the design's looks
    overrun: Flag = False
    extra: Flag = False
    final: Flag = False
    enrolled: Text | None = None
    reason: Text | None = None
    elapsed: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.extra and (self.overrun or self.final):
            raise InputError(
                "an extra look is neither final nor an overrun. Give one of the flags."
            )
        return self


def sizes_after(previous: Look | None, test: EfficacyTest) -> tuple[int, ...]:
    """At which the looks are expected: as planned, or as the last one re-estimated them."""
    kept = previous and previous.design.reestimation and previous.design.looks == test.design.looks
    return tuple(map(int, previous.onward.sizes if previous and kept else test.design.looks))


def draft_entry(declared: Declared, test: EfficacyTest, previous: Look | None, data: Data) -> Entry:
    """With the kind and number of this analysis, and the departures that those imply."""
    look, size = declared.look, int(data.complete.sum())
    looks, closed = sizes_after(previous, test), held(previous.history) if previous else []
    last = closed[-1].look if closed else 0
    if look is not None:
        check_look(test.design, look)
    elif not (declared.overrun or declared.extra or declared.final):
        raise InputError(
            "say which look this is (look= / --look), or --final, --extra or --overrun."
        )
    timed_out = _ended_by_the_calendar(declared.elapsed or 0, test.design, data)
    asked = len(looks) if declared.final or timed_out else look or last + 1

    found = {}
    if previous and previous.decision.action in STOPS:
        stop, said = underlying(previous.history), ACTIONS[previous.decision.action].lower()
        ends = (0, *looks)[min(last, len(looks) - 1) : max(asked, last + 1) + 1]
        small = (
            size - (stop.size or 0) < OVERRUN_SHARE * (ends[-1] - ends[0]) and not declared.extra
        )
        if declared.overrun or small:
            why = "" if declared.overrun else ", as they are under a tenth of a stage"
            text = f"The newest data are an overrun{why}. They join the analysis that stopped."
            return Entry(OVERRUN, last, departures={OVERRUN: text})
        if last >= len(looks) or (declared.extra and previous.decision.action == "efficacy"):
            raise InputError(
                f"the previous look ended the trial ({said}). To add the data that came after it, "
                "give overrun=True / --overrun."
            )
        found["overruled"] = f"The previous look said: {said}. The trial has gone on."
    elif declared.overrun:
        raise InputError(
            "an overrun follows a look that stopped the trial. Give that look as previous= / "
            "--previous or, to end the trial with these data, give --final in place of --overrun."
        )

    if declared.extra:
        if look not in (None, last, last + 1):
            raise InputError(
                f"an extra look needs no number. Drop look= / --look {look}, and give any look "
                "before it as --previous."
            )
        if not closed and size > (1 + OVERRUN_SHARE) * looks[0]:
            _needs_previous(2, declared, test)
        text = "An extra look, which could only stop for futility, and spent no error."
        if test.design.futility_power:
            found["no forecast"] = (
                "An extra look gives no predictive power, so futility_power has no part in it."
            )
        return Entry(EXTRA, last, departures=found | {EXTRA: text})
    if asked <= last:
        raise InputError(
            f"look {asked} cannot follow look {last}, the previous one given. Give a later look, "
            "or --extra for one between planned looks. To do a look again, give the one before it."
        )
    if not (
        closed or asked == 1 or (timed_out and look == 1) or _needs_previous(asked, declared, test)
    ):
        return Entry(PLANNED, asked, departures=found)
    if skipped := tuple(range(last + 1, asked)):
        which = f"Look {skipped[0]} was" if len(skipped) == 1 else f"Looks {listed(skipped)} were"
        merged = ", so this stage takes all the weight since the last one held"
        merged *= test.needs_earlier(asked - 1)
        found["skipped"] = f"{which} skipped{merged}. The boundaries are as planned."
    if declared.final or timed_out:
        found["final"] = f"The trial was ended with these data{timed_out}."
    if timed_out and not declared.final and asked != look:
        found["capped"] = f"This look is the last{timed_out}."
    return Entry(PLANNED, asked, departures=found)


def whose_due(
    table: Table, outcome: str, design: Design, declared: Declared, previous: Look | None
) -> str:
    """For a user who has not said: a column, or the word for all or for the observed alone."""
    if table.has(DUE):
        return DUE
    timed_out = (declared.elapsed or 0) >= (design.max_duration or math.inf)
    ends = declared.final or declared.overrun or timed_out or declared.look == len(design.looks)
    if ends or (design.dropout and not design.outcome_delay):
        return ALL_DUE
    blank = table[outcome].absent().sum() if table.has(outcome) else 0
    some_were = previous and previous.fit.data.seen is not None
    if blank <= (0 if some_were else max(FEW, _HARMLESS * len(table))):
        return OBSERVED_DUE
    raise InputError(
        f"{blank:,} patients have no outcome, and nothing says whose is missing and whose is not "
        "yet due. Name a column of yes and no (due= / --due COL), or one of dates with the last "
        f"that is due (--due COL --due-by DATE). If all are due, give --due {ALL_DUE}. If none of "
        f"them is, give --due {OBSERVED_DUE}."
    )


def _ended_by_the_calendar(elapsed: float, design: Design, data: Data) -> str:
    """Why, if nothing more can come."""
    if elapsed >= (design.max_duration or math.inf):
        return ", as it has reached its max_duration"
    all_in = data.coding.family.clock.awaits_all and not len(data.waiting)
    closed = elapsed >= calendar_of(design).closes
    return ", as enrolment has closed and no patient awaits an outcome" * (closed and all_in)


def _needs_previous(look: int, declared: Declared, test: EfficacyTest) -> bool:
    """A forgotten `previous` would break the level, so a trial's first analysis must say so."""
    weighted = test.design.enrichment and test.design.weights == "population"
    why = f"look {look} is weighted for any earlier enrichment" * weighted
    if test.needs_earlier(look - 1):
        why = f"the {test.name} test at look {look} needs to know whose outcomes are new"
    if why and not declared.reason:
        raise InputError(
            f"{why}, so it needs the folder of look {look - 1}, or of the last one held "
            "(previous= / --previous). If none was held, say why (reason= / --reason)."
        )
    return bool(why)
