"""Noticing numbers that stand for a missing value, such as -99."""

import re
from collections.abc import Iterator

import numpy as np

from fkjax.notes import Doubt

_LIKE_A_CODE = re.compile(r"-?(9+[6-9]?|88+|77+|66+)(\.9+)?|-[1-8]|-11+|-9+0+")
_MOST_CODES = 4  # at one end, as in 996 to 999
_NEIGHBOURS = 5


def sentinels(values: np.ndarray) -> list[float]:
    """The extreme values that repeat and lie apart from the rest.

    A floor or a ceiling has neighbours, and zero is never one.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    found: list[float] = []
    for _ in range(2):  # a code at one end can hide one at the other
        for sign in (1, -1):
            kept = ~np.isin(distinct, found)
            ordered, repeats = (sign * distinct[kept])[::sign], counts[kept][::sign]
            for size in range(1, min(_MOST_CODES, len(ordered) - 2) + 1):
                if repeats[-size:].max() > 1 and _is_apart(ordered[:-size], ordered[-size:], sign):
                    found += (sign * ordered[-size:]).tolist()
                    break
    return found


def sentinel_cautions(name: str, values: np.ndarray, measured: bool = True) -> Iterator[str]:
    """Unless the values are `measured`, only those that also look like a code count."""
    codes = [code for code in sentinels(values) if measured or is_like_a_code(code)]
    rest = values[~np.isin(values, codes) & ~np.isnan(values)]
    for code in codes:
        count = int(np.sum(values == code))
        yield Doubt(
            f"{name!r} is {code:.15g} in {count:,} row{'s' * (count > 1)}, far from its other "
            f"values ({rest.min():g} to {rest.max():g}). It is used as it is, which can change "
            f"every result. If it stands for a missing value, give --missing-code {code:.15g} "
            "(missing_codes=)."
        )


def is_like_a_code(value: float) -> bool:
    return _LIKE_A_CODE.fullmatch(f"{value:.15g}") is not None


def _is_apart(rest: np.ndarray, top: np.ndarray, sign: int) -> bool:
    """Both rise, having been multiplied by the `sign`."""
    gap, spread, steps = top[0] - rest[-1], np.ptp(rest), np.diff(rest[-_NEIGHBOURS - 1 :])
    if 0 in top:
        return False
    if all(is_like_a_code(sign * value) for value in top):
        only_negative = sign < 0 and top[0] > 0 >= rest[-1]
        if only_negative and top[0] >= 7:
            return True
        return bool(gap >= 3 * steps.mean() and (only_negative or gap > spread / 10))
    if gap < 3.5 * steps.mean():
        return False
    titres = rest[-2] > 0 and top[0] / rest[-1] < (rest[-1] / rest[-2]) ** 2.5
    return len(top) == 1 and len(rest) > _NEIGHBOURS and gap > spread and not titres
