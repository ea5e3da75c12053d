"""Reading a column as dates, without a guess at which number is the month."""

import re

import numpy as np
import pandas as pd

_CLOCK = r"([ T:]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"
_DAY = {
    r"\d{4}[-/]\d\d?[-/]\d\d?": ["%Y-%m-%d"],
    r"\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4}": ["%d%b%Y", "%d-%b-%Y"],
    r"\d\d?\.\d\d?\.\d{4}": ["%d-%m-%Y"],
    r"\d\d?[-/]\d\d?[-/]\d{4}": ["%d-%m-%Y", "%m-%d-%Y"],
    r"(19|20)\d\d(0\d|1[0-2])[0-3]\d": ["%Y%m%d"],
}
_SHORT = re.compile(r"\d\d(0[1-9]|1[0-2])[0-3]\d|\d\d?([-/.]\d\d?[-/.]|[- ]?[A-Za-z]{3}[- ]?)\d\d")


def is_date(text: str) -> bool:
    return any(re.fullmatch(day + _CLOCK, text) for day in _DAY)


def has_short_year(text: str) -> bool:
    """Whether it could be a date whose century, and so whose order of parts, is unknown."""
    return _SHORT.fullmatch(text) is not None


def readings(texts: list[str]) -> list[np.ndarray]:
    """Days since 1970, in each way that all of these dates can be read. Most have only one."""
    found = [np.full(len(texts), np.nan) for _ in range(2)]
    series = pd.Series(texts, dtype=object)
    for day, styles in _DAY.items():
        parts = series.str.extract(f"^(?P<day>{day})(?P<clock>{_CLOCK})$").dropna(subset="day")
        if not len(parts):
            continue
        days = parts["day"].str.replace(r"[/. ]", "-", regex=True)
        clock = "1970-01-01T" + parts["clock"].str[1:].replace("", "00:00").str.replace(
            r"^(\d):", r"0\1:", regex=True
        )
        time = _days(clock, "ISO8601")
        own = [_days(days, style) + time for style in styles]
        own = [np.fmax(*own)] if "%b" in styles[0] else own
        for each, values in zip(found, (own[0], own[-1]), strict=True):
            each[parts.index] = values
    whole = [each for each in found if not np.isnan(each).any()]
    return whole[:1] if len(whole) == 2 and np.array_equal(whole[0], whole[1]) else whole


def _days(texts: pd.Series, style: str) -> np.ndarray:
    moments = pd.to_datetime(texts, format=style, errors="coerce", utc=True)
    return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float)
