"""Where a search spends its trials: on the designs that are close, or on the likely size."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

CONFIRMING = 4  # times a search's `trials`: the most that a design gets, and what confirms one
ROUNDS = 1, 1, 2, 4, 4  # the same, for each size that is tried
_SURE, _CLEAR, _FAR = 1.96, 3, 4  # standard errors
_STEP = 2.5  # the most by which a size goes beyond those that have been tried


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["sample_size", "expected_n"])


def may_reach(row: Any, power: float) -> Any:
    return row["power"] + _SURE * np.nan_to_num(row["power_se"]) >= power


def contenders(table: pd.DataFrame, power: float) -> list[int]:
    """The designs whose Monte Carlo error could change which is the smallest to have the power."""
    possible = ranked(table[may_reach(table, power)])
    sure = possible[possible["power"] - _SURE * possible["power_se"] >= power]
    if sure.empty:
        return list(possible.index)
    leader = sure.iloc[0]
    lead = (possible["expected_n"] - leader["expected_n"]) - _SURE * np.hypot(
        possible["expected_n_se"], leader["expected_n_se"]
    )
    level = (possible["sample_size"] == leader["sample_size"]) & (lead < 0)
    close = possible[(possible["sample_size"] < leader["sample_size"]) | level]
    return list(close.index if level.sum() > 1 else close.index.difference([leader.name]))


def sizes_to_try(
    start: float, limits: tuple[int, int], power: float, tried: Callable[[], pd.DataFrame]
) -> Iterator[int]:
    """Each from all that has been `tried`. They end if even the largest is clearly too small."""
    size = start
    while True:
        yield (size := int(np.clip(2 * np.ceil(size / 2), *limits)))
        table = tried()
        if np.isnan(table["power"].iloc[-1]) or (
            size == limits[1] and not may_reach(table.iloc[-1], power)
        ):
            return
        gaps = (table["power"] - power) / table["power_se"].clip(lower=1e-9)
        small, large = (table["sample_size"][side] for side in (gaps < -_CLEAR, gaps > _CLEAR))
        # Power may level off, so sizes take long steps until they have been on both sides.
        lower = (
            2 * small.max() if len(small) == len(table) and gaps.max() < -_FAR else max([0, *small])
        )
        upper = (
            large.min() / 2
            if len(large) == len(table) and gaps.min() > _FAR
            else min([np.inf, *large])
        )
        for _ in range(3):
            size = np.clip(_likely_size(table, power, size), min(lower, upper), max(lower, upper))
            size = np.clip(
                size, table["sample_size"].min() / _STEP, table["sample_size"].max() * _STEP
            )


def _likely_size(table: pd.DataFrame, power: float, near: float) -> float:
    """The probit of the power is nearly a line in the size's root, which starts near -2.

    That holds only roughly, so a size counts for less the further it is from those `near`.
    """
    from scipy.special import ndtri

    trials, aim = table["trials"].to_numpy(), ndtri(power)
    share = (table["power"].to_numpy() * trials + 0.5) / (trials + 1)
    z = ndtri(share)
    errors = np.sqrt(share * (1 - share) / trials * 2 * np.pi) * np.exp(z**2 / 2)
    sizes = table["sample_size"].to_numpy(float)
    errors = np.append(np.hypot(errors, 0.5 * np.log(sizes / near) ** 2), 0.7)
    roots = np.append(np.sqrt(sizes), 0)
    slope, intercept = np.polyfit(roots, np.append(z, -2), 1, w=1 / errors)
    return float((max(aim - intercept, 0) / slope) ** 2) if slope > 0 else np.inf
