"""The simplest rule on the biomarkers that matches a set of patients."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Range(NamedTuple):
    column: int
    lower: float  # infinite on an open side
    upper: float

    def holds(self, x: np.ndarray) -> np.ndarray:
        return (x[:, self.column] > self.lower) & (x[:, self.column] <= self.upper)


class Among(NamedTuple):
    """Some levels of a factor."""

    column: int
    codes: tuple[int, ...]

    def holds(self, x: np.ndarray) -> np.ndarray:
        return np.isin(x[:, self.column], self.codes)


Side = Range | Among
Box = tuple[Range, ...]  # all must hold; the empty box is everyone


class Clause(NamedTuple):
    stratum: tuple[Side, ...]  # of binary biomarkers, cutoffs and factors
    boxes: list[Box]  # any may hold; none is no one


def inside(box: Sequence[Side], x: np.ndarray) -> np.ndarray:
    return np.all([np.ones(len(x), bool), *(each.holds(x) for each in box)], axis=0)


def covered(clauses: Sequence[Clause], x: np.ndarray) -> np.ndarray:
    boxes = [clause.stratum + box for clause in clauses for box in clause.boxes]
    return np.any([np.zeros(len(x), bool), *(inside(box, x) for box in boxes)], axis=0)


def best_rule(
    x: np.ndarray,
    members: np.ndarray,
    continuous: Sequence[int],
    splits: Sequence[Sequence[Side]],
    penalty: float,
) -> list[Clause]:
    """Minimise the patients misplaced, plus `penalty` for each condition.

    Each of the `splits` parts the patients by one biomarker.
    """

    def cost(clauses: list[Clause], x: np.ndarray, members: np.ndarray) -> float:
        conditions = sum(len(c.stratum) / 2 + sum(map(len, c.boxes)) for c in clauses if c.boxes)
        return np.sum(covered(clauses, x) != members) + penalty * conditions

    def within(stratum: tuple[Side, ...]) -> Clause:
        rows = inside(stratum, x)
        options = _shapes(x[rows], members[rows], continuous) if rows.any() else [[]]
        clauses = (Clause(stratum, boxes) for boxes in options)
        return min(clauses, key=lambda clause: cost([clause], x[rows], members[rows]))

    def stratified(chosen: Sequence[Sequence[Side]]) -> list[Clause]:
        return _pooled([within(stratum) for stratum in itertools.product(*chosen)])

    sizes = range(3 if continuous else 4)
    choices = itertools.chain.from_iterable(itertools.combinations(splits, k) for k in sizes)
    best = min(map(stratified, choices), key=lambda clauses: cost(clauses, x, members))
    return [clause for clause in best if clause.boxes]


def _pooled(clauses: list[Clause]) -> list[Clause]:
    """Clauses that differ in a factor's levels alone become one."""
    for place in range(len(clauses[0].stratum)):
        pools: dict[Any, Clause] = {}
        for stratum, boxes in clauses:
            side, before, after = stratum[place], stratum[:place], stratum[place + 1 :]
            key = before, isinstance(side, Among) or side, after, tuple(boxes)
            if key in pools and isinstance(side, Among):
                known: Any = pools[key].stratum[place]
                side = Among(side.column, tuple(sorted(known.codes + side.codes)))
            pools[key] = Clause((*before, side, *after), boxes)
        clauses = list(pools.values())
    return clauses


def _shapes(x: np.ndarray, members: np.ndarray, continuous: Sequence[int]) -> Iterator[list[Box]]:
    """No one, everyone, ranges of one biomarker, and "and" or "or" of two."""
    yield []
    yield [()]
    errors = {}
    for column in continuous:
        for count in (1, 2, 3):
            boxes: list[Box] = [(each,) for each in _ranges(x, members, column, count)]
            errors[column] = np.sum(covered([Clause((), boxes)], x) != members)
            yield boxes
    for pair in itertools.permutations(sorted(errors, key=errors.__getitem__)[:3], 2):
        if box := _box(x, members, pair):
            yield [box]
        if box := _box(x, ~members, pair):
            below = [Range(each.column, -np.inf, each.lower) for each in box]
            above = [Range(each.column, each.upper, np.inf) for each in box]
            yield [(each,) for each in sorted(below + above) if each.lower < each.upper]


def _box(x: np.ndarray, members: np.ndarray, pair: Sequence[int]) -> Box:
    """Fit one side at a time, starting from the members' extent in the second biomarker."""
    if not members.any():
        return ()
    extent = x[members, pair[1]]
    rows, sides = (x[:, pair[1]] >= extent.min()) & (x[:, pair[1]] <= extent.max()), {}
    for column in list(pair) * 2:
        if not (found := _ranges(x[rows], members[rows], column, 1)):
            return ()
        sides[column], rows = found[0], found[0].holds(x)
    return tuple(side for side in sorted(sides.values()) if np.isfinite(side[1:]).any())


def _ranges(x: np.ndarray, members: np.ndarray, column: int, count: int) -> list[Range]:
    """The best `count` disjoint ranges: flip the run of greatest gain, and repeat."""
    values, position = np.unique(x[:, column], return_inverse=True)
    gains, chosen = np.bincount(position, 2.0 * members - 1), np.zeros(len(values), bool)
    for _ in range(count):
        total = np.concatenate([[0], np.cumsum(np.where(chosen, -gains, gains))])
        stop = int(np.argmax(total - np.minimum.accumulate(total)))
        chosen[int(np.argmin(total[: stop + 1])) : stop] ^= True
    edges = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
    changes = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return [Range(column, *edges[run]) for run in changes.reshape(-1, 2)]
