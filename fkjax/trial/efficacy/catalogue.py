"""The subgroups of a menu that the user has not listed: simple ones, with round cuts."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fkjax.model.spec import Model
from fkjax.model.words import EVERYONE, Levels, labels_of, quoted, spelled, with_codes

KINDS = ("higher", "lower", "window", "tails", "pair")
WEIGHTS = {
    EVERYONE: 0.18,
    "side": 0.40,
    "window": 0.12,
    "tails": 0.08,
    "both": 0.17,
    "either": 0.05,
}
# Into how many parts a biomarker is cut for a side, a window and a pair, from the finest on.
FINENESS = (12, 12, 6), (12, 6, 4), (12, 4, 2), (4, 0, 2), (4, 0, 0), (2, 0, 0)
_SLACK = 0.03  # the share of patients whom rounding may move across a cut


class Condition(NamedTuple):
    """A formula, or with `holds` false its opposite."""

    formula: str
    opposite: str
    holds: bool = True

    def __str__(self) -> str:
        return self.formula if self.holds else self.opposite

    def __invert__(self) -> "Condition":
        return self._replace(holds=not self.holds)


class Entry(NamedTuple):
    """The patients who meet all of up to two conditions, or the `rest`."""

    text: str
    kind: str
    conditions: tuple[Condition, ...] = ()
    rest: bool = False


class Marker(NamedTuple):
    name: str  # as a formula has it
    finest: Sequence[str]  # cuts, at each twelfth
    kinds: Collection[str]
    fixed: Sequence[Condition] | None  # the only ways to split it, if it is not continuous

    def cuts(self, parts: int) -> list[str]:
        """At these quantiles, where the finest cuts are."""
        return list(dict.fromkeys(self.finest[12 // parts - 1 :: 12 // parts])) if parts else []

    def above(self, cut: str) -> Condition:
        return Condition(f"{self.name} >= {cut}", f"{self.name} < {cut}")

    def sides(self, parts: int) -> list[Condition]:
        higher = list(map(self.above, self.cuts(parts)) if self.fixed is None else self.fixed)
        return higher * ("higher" in self.kinds) + [~c for c in higher] * ("lower" in self.kinds)


def markers_of(
    model: Model,
    x: np.ndarray,
    levels: Levels,
    kinds: Mapping[str, Collection[str]],
) -> Iterator[Marker]:
    for name in model.predictive_biomarkers:
        shown, fixed = spelled(name), None
        if name in model.factors:
            labels = map(quoted, labels_of(levels[name]))
            fixed = [Condition(f"{shown} == {each}", f"{shown} != {each}") for each in labels]
        elif name in model.binary_biomarkers:
            fixed = [Condition(with_codes(shown, levels), with_codes(f"not {shown}", levels))]
        elif name in model.cutoffs:
            cut = f"{model.cutoffs[name]:.15g}"
            fixed = [Condition(f"{shown} > {cut}", f"{shown} <= {cut}")]
        values = np.sort(x[:, model.biomarkers.index(name)])
        finest = [] if fixed else [_rounded(values, k / 12) for k in range(1, 12)]
        yield Marker(shown, finest, kinds.get(name, KINDS), fixed)


def catalogue(markers: Sequence[Marker], fineness: tuple[int, int, int]) -> Iterator[Entry]:
    """The simplest first."""
    sides, windows, pairs = fineness
    yield Entry(EVERYONE, EVERYONE)
    for marker in markers:
        yield from (Entry(str(side), "side", (side,)) for side in marker.sides(sides))
    for marker in (each for each in markers if each.fixed is None):
        for lower, upper in itertools.combinations(marker.cuts(windows), 2):
            ends = marker.above(lower), ~marker.above(upper)
            if "window" in marker.kinds:
                yield Entry(f"{lower} <= {marker.name} < {upper}", "window", ends)
            if "tails" in marker.kinds:
                yield Entry(f"{~ends[0]} or {~ends[1]}", "tails", ends, rest=True)
    paired = [marker for marker in markers if pairs and "pair" in marker.kinds]
    for two in itertools.combinations(paired, 2):
        for first, second in itertools.product(*(marker.sides(pairs) for marker in two)):
            yield Entry(f"{first} and {second}", "both", (first, second))
            yield Entry(f"{first} or {second}", "either", (~first, ~second), rest=True)


def _rounded(ordered: np.ndarray, share: float) -> str:
    """The roundest number that has about as many of the values below it as their quantile has."""
    exact = ordered[int(share * len(ordered))]
    below = np.searchsorted(ordered, exact)
    highest = int(np.ceil(np.log10(np.abs(ordered).max() or 1)))
    for power, multiple in itertools.product(range(highest, highest - 15, -1), (5, 1)):
        step = multiple * 10.0**power
        for near in sorted(
            (np.floor(exact / step), np.ceil(exact / step)), key=lambda k: abs(k * step - exact)
        ):
            cut = round(float(near * step), -power) + 0.0
            if abs(np.searchsorted(ordered, cut) - below) <= _SLACK * len(ordered):
                return np.format_float_positional(cut, trim="-")
    return repr(float(exact))
