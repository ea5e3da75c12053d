"""Finding the patients of the previous look among those of this one, in any row order."""

from typing import Any

import numpy as np

from fkjax.data.record import Data
from fkjax.tables.joins import digests, salted

ID, OUTCOME, COMPLETE, ARM, STRATUM, BIOMARKERS = range(6)  # the columns of a row


def rows_of(data: Data) -> np.ndarray:
    """Values are rounded to single precision, which a change of file format leaves alone."""
    ids, strata = (
        np.zeros(len(data.x)) if each is None else each for each in (data.ids, data.strata)
    )
    recorded = np.nan_to_num(data.coding.as_recorded(data.x), nan=np.inf)
    *outcome, x = (
        each.astype(np.float32) + 0 for each in (*data.outcome_columns.values(), recorded)
    )
    return np.column_stack([ids, digests(outcome), data.complete, data.arm, strata, x]).astype(
        float
    )


def identities(data: Data, which: np.ndarray) -> np.ndarray:
    """The digest of each patient's identifier or, for want of one, of their arm and biomarkers."""
    if data.ids is not None:
        return data.ids[which].astype(np.int64)
    return salted(unsalted(rows_of(data)[which], named=False), data.salt)


def unsalted(rows: np.ndarray, named: bool) -> np.ndarray:
    found = rows[:, ID] if named else digests([rows[:, ARM], *rows[:, BIOMARKERS:].T])
    return found.astype(np.int64)


def both_named(before: Data, now: Data) -> bool:
    return before.ids is not None and now.ids is not None


def match(before: Data, now: Data) -> np.ndarray:
    """Each earlier patient's place now, or -1: by identifier, or else by all that is known of them.

    One corrected value does not hide a patient, if the others single them out.
    """
    current, earlier = rows_of(now), rows_of(before)
    partner = np.full(len(earlier), -1)

    def pair(columns: list[int], only_alone: bool, among: Any = True) -> None:
        free = ~np.isin(np.arange(len(current)), partner)
        found = _places(current[:, columns], free)
        for key, places in _places(earlier[:, columns], (partner < 0) & among).items():
            theirs = found.get(key, [])
            if not only_alone or len(theirs) == len(places) == 1:
                partner[places[: len(theirs)]] = theirs[: len(places)]

    if both_named(before, now):
        pair([ID], only_alone=True)
        return partner
    stratified = before.strata is not None and now.strata is not None
    known = [c for c in range(OUTCOME, current.shape[1]) if stratified or c != STRATUM]
    final = earlier[:, COMPLETE] == 1
    pair(known, only_alone=False, among=final)
    pair(known[2:], only_alone=True)  # followed further, or with a corrected outcome
    for corrected in known[2:]:
        pair([c for c in known if c != corrected], only_alone=True, among=final)
    return partner


def _places(rows: np.ndarray, among: np.ndarray) -> dict[bytes, list[int]]:
    places: dict[bytes, list[int]] = {}
    for place in np.flatnonzero(among).tolist():
        places.setdefault(rows[place].tobytes(), []).append(place)
    return places
