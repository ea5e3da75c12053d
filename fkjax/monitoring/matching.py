"""Finding the patients of the earlier looks among those of this one, in any row order."""

from typing import NamedTuple

import numpy as np

from fkjax.errors import InputError
from fkjax.posterior.data import Data

ID, OUTCOME, ARM, STRATUM = range(4)  # the columns of a row, before the biomarkers
_FEW = 2  # patients, whose absence or correction is never a reason to refuse
_ABSENT, _CORRECTED = 0.02, 0.1  # the most, as shares of the previous look's patients


class Match(NamedTuple):
    earlier: np.ndarray  # for each patient, their row when last analysed; NaN if they never were
    absent: np.ndarray  # the rows of those once analysed who are not here now

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.earlier[:, ARM])


def rows_of(data: Data) -> np.ndarray:
    """Values are rounded to single precision, which a change of file format leaves alone."""
    ids, strata = (
        np.zeros(len(data.x)) if each is None else each for each in (data.ids, data.strata)
    )
    outcome, x = (values.astype(np.float32) + 0 for values in (data.outcome, data.x))
    return np.column_stack([ids, outcome, data.arm, strata, x]).astype(float)


def match(before: Data, absent: np.ndarray | None, now: Data) -> Match:
    """By identifier if both looks have one, and otherwise by all that is known of a patient.

    One corrected value does not hide a patient, if the others single them out.
    """
    current, earlier = rows_of(now), rows_of(before)
    earlier = earlier if absent is None else np.vstack([earlier, absent])
    partner = np.full(len(earlier), -1)

    def pair(columns: list[int], only_alone: bool) -> None:
        free = ~np.isin(np.arange(len(current)), partner)
        found = _places(current[:, columns], free)
        for key, places in _places(earlier[:, columns], partner < 0).items():
            theirs = found.get(key, [])
            if not only_alone or len(theirs) == len(places) == 1:
                partner[places[: len(theirs)]] = theirs[: len(places)]

    if before.ids is not None and now.ids is not None:
        pair([ID], only_alone=True)
    else:
        stratified = before.strata is not None and now.strata is not None
        known = [c for c in range(OUTCOME, current.shape[1]) if stratified or c != STRATUM]
        pair(known, only_alone=False)
        for corrected in known:
            pair([c for c in known if c != corrected], only_alone=True)
    aligned = np.full(current.shape, np.nan)
    aligned[partner[partner >= 0]] = earlier[partner >= 0]
    _require_continuity(aligned, current, partner[: len(before.x)] < 0)
    return Match(aligned, earlier[partner < 0])


def _require_continuity(earlier: np.ndarray, current: np.ndarray, lost: np.ndarray) -> None:
    whose = f"of the {len(lost):,} patients of the previous look"
    if lost.sum() > max(_FEW, _ABSENT * len(lost)):
        raise InputError(
            f"{lost.sum():,} {whose} cannot be found, so the randomisation test cannot tell whose "
            "outcomes are new. Give all the patients so far, with the same units and digits as "
            "before, or name their identifier at every look (id= / --id)."
        )
    for name, column in (("arm", ARM), ("outcome", OUTCOME)):
        old, new = earlier[:, column], current[:, column]
        changed = np.sum(np.abs(old - new) > 0.01 * np.std(new))
        if changed > max(_FEW, _CORRECTED * len(lost)):
            raise InputError(
                f"{changed:,} {whose} have another {name} now, so its test does not belong with "
                "these data. Check the column's coding and units."
            )


def _places(rows: np.ndarray, among: np.ndarray) -> dict[bytes, list[int]]:
    places: dict[bytes, list[int]] = {}
    for place in np.flatnonzero(among).tolist():
        places.setdefault(rows[place].tobytes(), []).append(place)
    return places
