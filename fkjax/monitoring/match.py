"""Comparison the patients of the earlier looks among those of this one, in any row order."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.target import Patients

ID, OUTCOME, COMPLETE, ARM, STRATUM = range(5)  # the columns of a row, before the biomarkers
_FEW = 2  # patients, whose absence or correction is never a reason to refuse
_ABSENT, _CORRECTED = 0.02, 0.1  # the most, as shares of the previous look's patients


class Match(NamedTuple):
    earlier: np.ndarray  # for each patient, their row when last analysed; NaN if they never were
    absent: np.ndarray  # the rows of those once analysed who are not here now

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.earlier[:, ARM])

    def as_before(self, now: Patients) -> Patients:
        """The same patients, as the earlier looks saw them."""
        rows: Any = np.nan_to_num(self.earlier)
        seen: Any = self.seen
        event = jax.tree.map(lambda _: rows[:, COMPLETE] == 1, now.event)  # if there are any
        return now._replace(outcome=rows[:, OUTCOME], used=seen, event=event)


def rows_of(data: Data) -> np.ndarray:
    """Values are rounded to single precision, which a change of file format leaves alone."""
    ids, strata = (
        np.zeros(len(data.x)) if each is None else each for each in (data.ids, data.strata)
    )
    recorded = np.nan_to_num(data.coding.as_recorded(data.x), nan=np.inf)
    outcome, x = (values.astype(np.float32) + 0 for values in (data.outcome, recorded))
    return np.column_stack([ids, outcome, data.complete, data.arm, strata, x]).astype(float)


def match(before: Data, absent: np.ndarray | None, now: Data) -> Match:
    """Pair patients by identifier if both looks have one, or else by all that is known of them.

    One corrected value does not hide a patient, if the others single them out.
    """
    current, earlier = rows_of(now), rows_of(before)
    earlier = earlier if absent is None else np.vstack([earlier, absent])
    partner = np.full(len(earlier), -1)

    def pair(columns: list[int], only_alone: bool, among: Any = True) -> None:
        free = ~np.isin(np.arange(len(current)), partner)
        found = _places(current[:, columns], free)
        for key, places in _places(earlier[:, columns], (partner < 0) & among).items():
            theirs = found.get(key, [])
            if not only_alone or len(theirs) == len(places) == 1:
                partner[places[: len(theirs)]] = theirs[: len(places)]

    if before.ids is not None and now.ids is not None:
        pair([ID], only_alone=True)
    else:
        stratified = before.strata is not None and now.strata is not None
        known = [c for c in range(OUTCOME, current.shape[1]) if stratified or c != STRATUM]
        final = earlier[:, COMPLETE] == 1
        pair(known, only_alone=False, among=final)
        pair(known[2:], only_alone=True)  # followed further, or with a corrected outcome
        for corrected in known[2:]:
            pair([c for c in known if c != corrected], only_alone=True, among=final)
    aligned = np.full(current.shape, np.nan)
    aligned[partner[partner >= 0]] = earlier[partner >= 0]
    _require_continuity(aligned, current, partner[: len(before.x)] < 0)
    return Match(aligned, earlier[partner < 0])


def _require_continuity(earlier: np.ndarray, current: np.ndarray, lost: np.ndarray) -> None:
    whose = f"of the {len(lost):,} patients of the previous look"
    if lost.sum() > max(_FEW, _ABSENT * len(lost)):
        raise InputError(
            f"{lost.sum():,} {whose} cannot be found, so the test cannot tell whose "
            "outcomes are new. Give all the patients so far, with their outcomes, and the same "
            "units and digits as before, or name their identifier at every look (id= / --id)."
        )
    old, new, seen = earlier[:, OUTCOME], current[:, OUTCOME], ~np.isnan(earlier[:, ARM])
    slack, final = 0.01 * np.std(new), earlier[:, COMPLETE] == 1
    changes = [
        ("arm", earlier[:, ARM] != current[:, ARM], seen),
        ("outcome", (np.abs(old - new) > slack) | (current[:, COMPLETE] == 0), final),
        ("length of follow-up", new < old - slack, seen & ~final),
    ]
    for name, differs, among in changes:
        if (changed := np.sum(differs & among)) > max(_FEW, _CORRECTED * among.sum()):
            raise InputError(
                f"{changed:,} {whose} have another {name} now, so its test does not belong with "
                "these data. Check the column's coding and units."
            )


def _places(rows: np.ndarray, among: np.ndarray) -> dict[bytes, list[int]]:
    places: dict[bytes, list[int]] = {}
    for place in np.flatnonzero(among).tolist():
        places.setdefault(rows[place].tobytes(), []).append(place)
    return places
