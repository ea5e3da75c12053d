"""Group-sequential boundaries for z, by Armitage, McPherson and Rowe's recursive integration."""

import math
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist

import numpy as np

SHAPES = {"obrien-fleming": "Lan-DeMets, O'Brien-Fleming", "pocock": "Lan-DeMets, Pocock"}
_NORMAL = NormalDist()
_FAR = 8.0  # standard deviations, beyond which no probability is left
_upper_tail = np.vectorize(lambda z: math.erfc(z / math.sqrt(2)) / 2)


def lan_demets(shape: str, level: float, information: Sequence[float]) -> tuple[float, ...]:
    """The error spent up to each share of the information."""
    shares = np.array(information)
    if shape == "pocock":
        return tuple((level * np.log1p((np.e - 1) * shares)).tolist())
    return tuple((2 * _upper_tail(-_NORMAL.inv_cdf(level / 2) / np.sqrt(shares))).tolist())


@lru_cache(maxsize=256)
def spending_boundaries(
    information: tuple[float, ...], spent: tuple[float, ...]
) -> tuple[float, ...]:
    """One-sided, and infinite at a look that spends nothing. `spent` is cumulative."""
    steps, errors = np.sqrt(np.diff(information, prepend=0)), np.diff(spent, prepend=0)
    nodes, widths = np.polynomial.legendre.leggauss(int(max(200, 30 / steps.min())))
    sums, mass, found = np.zeros(1), np.ones(1), []  # of the paths that have not yet crossed
    for share, step, error in zip(information, steps, errors, strict=True):
        lower, upper = -_FAR, 40.0
        for _ in range(45):
            z = (lower + upper) / 2
            crossing = mass @ _upper_tail((z * math.sqrt(share) - sums) / step)
            lower, upper = (z, upper) if crossing > error else (lower, z)
        found.append(upper if error > 0 else math.inf)
        reach = (min(found[-1], _FAR) + _FAR) * math.sqrt(share) / 2
        following = reach * (nodes + 1) - _FAR * math.sqrt(share)
        density = np.exp(-(((following[:, None] - sums) / step) ** 2) / 2) @ mass
        sums, mass = following, density * widths * reach / (step * math.sqrt(2 * math.pi))
    return tuple(found)
