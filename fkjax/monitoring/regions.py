"""A region of the biomarkers as a tree of cuts, which tells nothing of why it is that region."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

# True or False, or [biomarker, cut, the tree for values up to the cut, the tree for those above].
Tree = Any

_POINTS = 2**15
_BEYOND, _TAILS = 0.5, 0.01  # how far points reach past the patients' range, and how many do


def probes(x: np.ndarray, smooth: Sequence[bool], cutoffs: Sequence[float]) -> np.ndarray:
    """Made-up patients, like these in each column, and on both sides of any cutoff."""
    generator, columns = np.random.default_rng(0), []
    for values, varies, cutoff in zip(np.sort(x, axis=0).T, smooth, cutoffs, strict=True):
        if not varies:
            columns.append(generator.choice(np.unique(values), _POINTS))
            continue
        reach, shares = _BEYOND * np.ptp(values), np.linspace(_TAILS, 1 - _TAILS, len(values))
        ends = [values[0] - reach, *values, values[-1] + reach]
        drawn = np.interp(generator.random(_POINTS), [0, *shares, 1], ends)
        if np.isfinite(cutoff):
            drawn[: _POINTS // 8] = generator.choice(
                [cutoff, np.nextafter(cutoff, np.inf)], _POINTS // 8
            )
        columns.append(generator.permutation(drawn))
    return np.column_stack(columns)


def grown(names: Sequence[str], x: np.ndarray, inside: np.ndarray) -> Tree:
    """A tree that is right for all of these points."""
    if inside.all() or not inside.any():
        return bool(inside[0])
    order, sizes = np.argsort(x, axis=0), np.arange(1, len(x))[:, None]
    values, below = np.take_along_axis(x, order, 0), np.cumsum(inside[order], axis=0)[:-1]
    purity = below**2 / sizes + (inside.sum() - below) ** 2 / (len(x) - sizes)
    purity = np.where(np.diff(values, axis=0) > 0, purity, -1)
    row, column = np.unravel_index(purity.argmax(), purity.shape)
    if purity[row, column] < 0:
        return bool(inside[0])
    cut = _roundest(*values[row : row + 2, column])
    sides = x[:, column] <= cut, x[:, column] > cut
    return [names[int(column)], cut, *(grown(names, x[side], inside[side]) for side in sides)]


def _roundest(low: float, high: float) -> float:
    """From `low` up to, but not including, `high`."""
    for digits in count(-int(np.log10(max(abs(low), abs(high)))) - 1):
        for cut in (round(float(low + high) / 2, digits), round(float(low), digits)):
            if low <= cut < high:
                return cut
    raise AssertionError


def contains(tree: Tree, columns: Mapping[str, np.ndarray]) -> Any:
    if isinstance(tree, bool):
        return tree
    name, cut, below, above = tree
    return np.where(columns[name] > float(cut), contains(above, columns), contains(below, columns))
