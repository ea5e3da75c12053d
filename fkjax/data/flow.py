"""The flow of patients by arm: read, left out and why, and analysed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fkjax.io.numerals import meaning
from fkjax.tables.levels import Levels
from fkjax.tables.patients import ONLY_IN

READ, ANALYSED = "read", "analysed"
NOT_DUE, MISSING = "not yet due", "of whom the outcome is missing"


class Flow(NamedTuple):
    steps: tuple[str, ...]  # how rows were chosen and joined
    counts: dict[str, list[int]]  # of the treated, the controls and the others

    def table(self) -> pd.DataFrame:
        names = ["treated", "control", "other"]
        table = pd.DataFrame.from_dict(self.counts, "index", columns=names).rename_axis("patients")
        return table.assign(total=table.sum(axis=1))

    def joined_only(self) -> np.ndarray:
        """The arms of the patients whom only a joined file has."""
        counts = [each[:2] for why, each in self.counts.items() if f": {ONLY_IN}" in why]
        return np.repeat([1, 0], np.sum([[0, 0], *counts], axis=0))


def by_arm(arm: np.ndarray) -> list[int]:
    return [int(np.sum(each)) for each in (arm == 1, arm == 0, np.isnan(arm))]


def flow_of(steps: tuple[str, ...], left_out: dict[str, np.ndarray], arm: np.ndarray) -> Flow:
    """`left_out` has the arms of those left out for each reason, with NaN for neither."""
    reasons = {f"left out: {why}": by_arm(arms) for why, arms in left_out.items() if len(arms)}
    read = by_arm(np.concatenate([*left_out.values(), arm]))
    return Flow(steps, {READ: read, **reasons, ANALYSED: by_arm(arm)})


def arms_of(labels: np.ndarray, arms: Levels, pooled: Mapping[str, str]) -> np.ndarray:
    """The arms of patients who are left out, read so that no label is refused."""
    same = str if meaning(arms.zero) == meaning(arms.one) else meaning
    codes = {same(arms.zero): 0, same(arms.one): 1}
    codes |= {same(label): codes[same(arm)] for label, arm in pooled.items()}
    found = {label: codes.get(same(label), np.nan) for label in set(labels) if label}
    return np.array([found.get(label, np.nan) for label in labels], float)
