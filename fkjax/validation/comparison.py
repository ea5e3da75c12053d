"""What a check finds: figures, each beside its right value."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

Z = 4.9  # standard errors: a false alarm once in a million comparisons


class Comparison(NamedTuple):
    quantity: str
    expected: float
    found: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return bool(abs(self.found - self.expected) <= self.tolerance)


def binomial_error(share: Any, trials: Any) -> Any:
    return np.sqrt(share * (1 - share) / trials)


def batch_means(
    names: Sequence[str], expected: Any, batches: np.ndarray, slack: Any, most: Any
) -> Iterator[Comparison]:
    """Each row of `batches` is an independent estimate. `slack` is the error of `expected`.

    Estimates whose standard error is above `most` would pass anything, so they earn no more.
    """
    limit = stats.t.isf(stats.norm.sf(Z), len(batches) - 1)
    tolerance = limit * np.minimum(stats.sem(batches), most) + slack
    for name, *figures in zip(names, expected, batches.mean(axis=0), tolerance, strict=True):
        yield Comparison(name, *map(float, figures))
