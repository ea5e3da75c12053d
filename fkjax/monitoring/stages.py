"""The randomisation test from look to look: whose outcomes are new, and what may change."""

from typing import NamedTuple

import numpy as np

from fkjax.errors import InputError
from fkjax.monitoring.continuity import patient_rows
from fkjax.posterior.data import Data
from fkjax.trial.design import Design, errors_spent, information

_FEW, _FEW_SHARE = 2, 0.02  # of the earlier patients, who may be missing beyond doubt


class History(NamedTuple):
    """What a randomisation test carries on from the earlier looks."""

    p_values: tuple[float, ...] = ()
    absent: np.ndarray | None = None  # the rows of patients once analysed, who may yet return


def require_same_test(before: Design, now: Design) -> None:
    """The sizes may change, since the weights alone keep the stages' z standard normal."""
    if before.test != now.test:
        raise InputError(
            f"the previous look used the {before.test} test, and this design has the {now.test} "
            "test. A trial keeps the test that it began with."
        )
    plans = [(*information(d), *errors_spent(d), d.efficacy_margin) for d in (before, now)]
    same = len(plans[0]) == len(plans[1]) and np.allclose(plans[0], plans[1], rtol=1e-4, atol=1e-9)
    if now.test == "randomisation" and not same:
        weights = np.sqrt(np.diff(information(before), prepend=0)).round(6).tolist()
        raise InputError(
            "type1, spending, efficacy_margin and the stages' weights cannot change once the arms "
            f"have been compared. Restore them. To change the sizes, set stage_weights = {weights}."
        )


def find_new(before: Data, absent: np.ndarray | None, now: Data) -> tuple[np.ndarray, np.ndarray]:
    """Which patients no earlier look analysed, and the rows of the earlier ones who are absent.

    A patient with one corrected value is still known by the rest, if those single them out.
    """
    current, earlier = patient_rows(now), patient_rows(before)
    earlier = earlier if absent is None else np.vstack([earlier, absent])
    new, lost = np.ones(len(current), bool), np.ones(len(earlier), bool)
    for corrected in (None, *range(current.shape[1])):
        kept = np.arange(current.shape[1]) != corrected
        found, sought = _places(current[:, kept], new), _places(earlier[:, kept], lost)
        for key, places in sought.items():
            matches = found.get(key, [])[: len(places) if corrected is None else None]
            if corrected is None or len(matches) == len(places) == 1:
                new[matches], lost[places[: len(matches)]] = False, False

    if (count := lost[: len(before.x)].sum()) > max(_FEW, _FEW_SHARE * len(before.x)):
        raise InputError(
            f"{count:,} of the {len(before.x):,} patients of the previous look cannot be found by "
            "their arm, outcome and biomarkers, so the randomisation test cannot tell whose "
            "outcomes are new. Give all the patients so far, with the same units and digits as "
            "before."
        )
    if not new.any():
        raise InputError("no outcome is new since the previous look. Give the new export.")
    return new, earlier[lost]


def _places(rows: np.ndarray, among: np.ndarray) -> dict[bytes, list[int]]:
    places: dict[bytes, list[int]] = {}
    for place in np.flatnonzero(among).tolist():
        places.setdefault(rows[place].tobytes(), []).append(place)
    return places
