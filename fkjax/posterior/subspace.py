"""The effective subspace of a real analysis: as a test, in words, and its thresholds."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fkjax.model.patients import pad_rows, padded_size
from fkjax.posterior.clauses import Among, Box, Clause, Range, Side, best_rule, covered, inside
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import on_host
from fkjax.trial.adjustment import Adjusted, adjust

ALPHA = 0.05
ADJUSTED = "delta_adjusted", "delta_adjusted_lower", "delta_adjusted_upper"
_POINTS = 2000  # patients to whom a rule is fitted
_GRID = 300
_MOST_BOXES = 6
_THRESHOLDS = ["biomarker", "when", "threshold", "crossing", "lower", "upper", "prob_crossing"]


class Subspace:
    """The patients who probably benefit. `str()` gives it in words; `contains` is exact."""

    def __init__(self, fit: Fit, alpha: float, margin: float, weights: np.ndarray | None) -> None:
        """With `weights`, all who are enrolled stand for the population, and not the analysed."""
        self.alpha, self.margin, self._weights = alpha, margin, weights
        self._fit, self._model, self._x = fit, fit.model, fit.data.x
        names, binary = self._model.biomarkers, self._model.binary_biomarkers
        cuts = dict.fromkeys(binary, 0.5) | self._model.cutoffs
        predictive = self._model.predictive_biomarkers
        self._cuts = [(names.index(name), cuts[name]) for name in predictive if name in cuts]
        self._factors = [names.index(name) for name in predictive if name in self._model.factors]
        grouped = {*cuts, *self._model.factors}
        self._continuous = [names.index(name) for name in predictive if name not in grouped]

    def contains(self, at: Any = None) -> np.ndarray:
        """For each patient. One with a missing biomarker is not contained."""
        return self._members(self._fit.patients(at)[0])

    @property
    def prevalence(self) -> float:
        """The share of the patients analysed or, at an interim look, as its decision weighs it."""
        return float(np.average(self._population, weights=self._weights))

    def adjusted(self) -> dict[str, float | None]:
        """The mean effect in the subspace with its 95% interval, allowing for its selection.

        The keys are `delta_adjusted`, `delta_adjusted_lower` and `delta_adjusted_upper`.
        """
        weights = np.ones(len(self._x)) if self._weights is None else self._weights
        fit, shares, size = self._fit, weights * self._population, padded_size(len(weights))
        if fit.draws.own_likelihood or not (fit.data.testable and shares.any()):
            return adjusted_figures(fit, None)
        rows = fit.curves.effect_rows(fit.data.enrolled[: len(weights)]).T
        rows, *rest = (pad_rows(each, size) for each in (rows, weights, shares / shares.sum()))
        given = fit.smoothed, fit.data.coding.sign, fit.benefit_coef, rows.T, *rest
        return adjusted_figures(fit, on_host(adjust)(*given))

    def __str__(self) -> str:
        clauses, misplaced = self._rule
        members = self._population[: len(self._x)]
        if not members.any():
            return "no one"
        if members.all():
            return "everyone"
        if not clauses:
            names = ", ".join(self._model.predictive_biomarkers)
            return f"too complex for words (it depends on {names}); test each patient instead"
        words = "; or ".join(map(self._clause, clauses))
        shown = sorted({side.column for each in clauses for box in each.boxes for side in box})
        remarks = [f"observed: {', '.join(map(self._observed, shown))}"] * bool(shown)
        if misplaced:
            remarks.append(f"this wording misplaces {max(misplaced, 0.001):.1%} of patients")
        return "roughly " * bool(misplaced) + words + f" ({'; '.join(remarks)})" * bool(remarks)

    def __repr__(self) -> str:
        return f"<effective subspace, {self.prevalence:.0%} of patients: {self}>"

    def thresholds(self) -> pd.DataFrame:
        """Each edge in the words, beside where the true benefit falls to the margin.

        `crossing`, `lower` and `upper` are the median and 95% interval of that point. A draw that
        never falls to the margin counts at the end of the biomarker's range; `prob_crossing` is
        the share that do fall.
        """
        rows = [
            row
            for clause in self._rule[0]
            for box in clause.boxes
            for side in box
            for row in self._crossings(side, clause.stratum, tuple(set(box) - {side}))
        ]
        return pd.DataFrame(rows, columns=_THRESHOLDS)

    def _members(self, x: np.ndarray) -> np.ndarray:
        return self._fit.members(x, self.alpha, self.margin)

    @cached_property
    def _population(self) -> np.ndarray:
        """Who is a member, with the analysed patients first."""
        return self._members(self._x if self._weights is None else self._fit.data.enrolled)

    @cached_property
    def _rule(self) -> tuple[list[Clause], float]:
        """The clauses, or none if they would mislead, and the share of patients misplaced."""
        patients = self._x[:: -(-len(self._x) // _POINTS)]
        members = self._members(patients)
        fewer = min(members.sum(), (~members).sum())  # errors are weighed against the smaller side
        if not fewer:
            return [], 0.0
        x, target = patients, members
        penalty = max(0.6, 0.03 * fewer, min(0.004 * len(patients), fewer / 8))
        splits = self._splits(patients, members)
        exact = all(
            len(side.codes) == 1 for each in splits for side in each if isinstance(side, Among)
        )
        if exact and len(self._continuous) <= 1 and len(splits) <= 2 + (not self._continuous):
            x, penalty = self._lattice(), 0.01  # which the words can match exactly
            target = self._members(x)
        clauses = best_rule(x, target, self._continuous, splits, penalty)
        wrong = np.sum(covered(clauses, patients) != members)
        tolerated = max(0.15 * fewer, min(0.02 * len(patients), fewer / 3))
        if wrong > tolerated or sum(len(c.boxes) for c in clauses) > _MOST_BOXES:
            return [], 0.0
        return clauses, float(wrong / len(patients))

    def _splits(self, x: np.ndarray, members: np.ndarray) -> list[list[Side]]:
        """Many levels are grouped by the share of their patients who are members."""
        splits: list[list[Side]] = [
            [Range(j, -np.inf, cut), Range(j, cut, np.inf)] for j, cut in self._cuts
        ]
        for j in self._factors:
            codes, places = np.unique(x[:, j].astype(int), return_inverse=True)
            shares = np.bincount(places, members) / np.bincount(places)
            groups = codes if len(codes) <= _MOST_BOXES else np.ceil(2 * shares) + (shares == 1)
            splits.append([Among(j, tuple(codes[groups == g].tolist())) for g in np.unique(groups)])
        return splits

    def _lattice(self) -> np.ndarray:
        """A patient of each stratum, at every step of the one continuous biomarker."""
        sides = [np.zeros(len(self._x)), *(self._x[:, j] > cut for j, cut in self._cuts)]
        sides += [self._x[:, j] for j in self._factors]
        lattice = self._x[np.unique(sides, axis=1, return_index=True)[1]]
        for column in self._continuous:
            values = self._x[:, column]
            grid = np.union1d(self._grid(column), np.sort(values)[:: -(-len(values) // _POINTS)])
            lattice = np.repeat(lattice, len(grid), axis=0)
            lattice[:, column] = np.resize(grid, len(lattice))
        return lattice

    def _grid(self, column: int) -> np.ndarray:
        values, steps = self._x[:, column], np.linspace(0, 1, _GRID)
        return np.union1d(np.quantile(values, steps), values.min() + steps * np.ptp(values))

    def _crossings(self, side: Range, stratum: tuple[Side, ...], others: Box) -> list[list[Any]]:
        """Along one biomarker, averaging the effect over patients who meet the other conditions."""
        fit, grid = self._fit, self._grid(side.column)
        alike = self._x[inside(stratum + others, self._x)]
        within = (grid > side.lower) & (grid <= side.upper)
        if not (len(alike) and within.any()):
            return []
        alike = alike[:: -(-len(alike) // 16)]
        x = np.repeat(alike, len(grid), axis=0)
        x[:, side.column] = np.resize(grid, len(x))
        rows = fit.curves.effect_rows(x).reshape(-1, len(alike), len(grid)).mean(axis=1)
        coef = fit.benefit_coef
        falls = coef[:: -(-len(coef) // 8000)] @ rows <= self.margin
        surest = np.flatnonzero(within)[falls[:, within].mean(axis=0).argmin()]

        found = []
        for edge, step in ((side.lower, -1), (side.upper, 1)):
            if np.isfinite(edge):
                path, places = falls[:, surest::step], grid[surest::step]
                crossing = places[np.where(path.any(axis=1), path.argmax(axis=1), -1)]
                name, when = self._model.biomarkers[side.column], self._box(stratum + others)
                limits = np.quantile(crossing, [0.5, 0.025, 0.975])
                found.append([name, when, edge, *limits, path.any(axis=1).mean()])
        return found

    def _clause(self, clause: Clause) -> str:
        boxes, stratum = " or ".join(map(self._box, clause.boxes)), self._box(clause.stratum)
        return f"{boxes} when {stratum}" if boxes and stratum else boxes or stratum or "everyone"

    def _box(self, box: tuple[Side, ...]) -> str:
        return " and ".join(map(self._range, box))

    def _observed(self, column: int) -> str:
        values = self._x[:, column]
        lower, upper = (rounded(end, np.ptp(values) / 500) for end in (values.min(), values.max()))
        return f"{self._model.biomarkers[column]} {lower} to {upper}"

    def _range(self, side: Side) -> str:
        """A side that reaches the last patient is open, since curves stay level beyond them."""
        name, values = self._model.biomarkers[side.column], self._x[:, side.column]
        if isinstance(side, Among):
            labels = [self._fit.data.coding.factors[name][code] for code in side.codes]
            return f"{name} in {{{', '.join(labels)}}}" if labels[1:] else f"{name} = {labels[0]}"
        above = bool(np.isfinite(side.lower))
        if name in self._model.binary_biomarkers:
            levels = self._fit.data.coding.levels.get(name)
            return f"{name} = {(levels.one if above else levels.zero) if levels else int(above)}"
        if name in self._model.cutoffs:
            return f"{name} {'>' if above else '<='} {self._model.cutoffs[name]:.15g}"
        step = min(np.ptp(values) / 500, (side.upper - side.lower) / 2)  # so that the ends differ
        ends = [rounded(end, step) for end in side[1:] if np.isfinite(end)]
        if len(ends) == 1:
            return f"{name} {'≥' if above else '≤'} {ends[0]}"
        return f"{name} in [{', '.join(ends)}]" if ends else f"any {name}"


def adjusted_figures(fit: Fit, adjusted: Adjusted | None) -> dict[str, Any]:
    """The figures as treated minus control. None without a subspace, or for a user's likelihood."""
    if adjusted is None or np.isnan(adjusted[0]) or fit.draws.own_likelihood:
        return dict.fromkeys(ADJUSTED)
    estimate, *limits = (fit.data.coding.sign * float(each) for each in adjusted)
    return dict(zip(ADJUSTED, [estimate, *sorted(limits)], strict=True))


def definition_of(subspace: Subspace) -> str:
    event = subspace._fit.data.coding.direction.beyond(subspace.margin)  # noqa: SLF001
    return f"probability of {event} above {1 - subspace.alpha:g}"


def rounded(value: float, step: float) -> str:
    """With just enough digits to show a difference of `step`."""
    decimals = -int(np.floor(np.log10(step))) if step > 0 else 6
    return np.format_float_positional(round(float(value), decimals) + 0.0, trim="-")
