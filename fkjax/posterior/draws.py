"""Posterior draws, and the basis that turns them into curves."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fkjax.model.basis import Basis, design_matrix
from fkjax.model.layout import Layout
from fkjax.runtime.compiler import on_host

_ROWS = 1024  # patients in one call of the compiled basis
_HELD = 2_000_000  # draws times patients

_design_matrix = on_host(design_matrix)


@dataclass(frozen=True)
class Draws:
    """Every array starts with the axes (chain, draw)."""

    coef: np.ndarray  # in the all-candidates basis, in the outcome's units
    included: np.ndarray
    knots: np.ndarray
    parameters: dict[str, np.ndarray] = field(default_factory=dict)  # the likelihood's own
    proposed: np.ndarray | None = None  # moves of each type since the draw before
    accepted: np.ndarray | None = None
    own_likelihood: bool = False  # whether it is the user's, and unknown here
    correction: str = ""  # how the draws were led from a surrogate to the true posterior
    diverging: np.ndarray | None = None  # whether a trajectory did, since the draw before

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """The parameters one by one, with names such as "cutpoints[0]"."""
        return {
            name + (str(list(place)) if place else ""): values[:, :, *place]
            for name, values in self.parameters.items()
            for place in np.ndindex(values.shape[2:])
        }


@dataclass(frozen=True)
class Curves:
    layout: Layout
    basis: Basis

    def design(self, x: np.ndarray, arm: Any) -> np.ndarray:
        """One row for each coefficient and one column for each patient."""
        rows = np.column_stack([x, np.broadcast_to(arm, len(x))])
        padded = np.pad(rows, ((0, -len(x) % _ROWS if len(x) else _ROWS), (0, 0)))
        parts = [
            _design_matrix(self.layout, self.basis, block[:, :-1], block[:, -1])
            for block in np.split(padded, len(padded) // _ROWS)
        ]
        design = np.concatenate(parts, axis=1)[:, : len(x)]
        design[:, np.isnan(rows).any(axis=1)] = np.nan
        return design

    def effect_rows(self, x: np.ndarray) -> np.ndarray:
        parts = np.split(x, range(8 * _ROWS, len(x), 8 * _ROWS))
        return np.hstack([self.design(part, 1.0)[self.layout.effect_columns] for part in parts])

    def effects(self, coef: np.ndarray, x: np.ndarray) -> Iterator[np.ndarray]:
        """Draws of the effect, a block of patients at a time. `coef` has the effect's columns."""
        for outer in range(0, len(x), _ROWS):
            rows = self.effect_rows(x[outer : outer + _ROWS])
            for block in blocks(rows.shape[1], coef):
                yield coef @ rows[:, block]

    @cached_property
    def knot_values(self) -> np.ndarray:
        """Each variable's candidate knots in its own units; NaN for those lost to ties."""
        lower, upper, knots = map(np.asarray, self.basis)
        return np.where(knots < 1, lower[:, None] + knots * (upper - lower)[:, None], np.nan)

    def slots(self, treatment: str) -> pd.DataFrame:
        """The coefficients that count, indexed by name: their column, term and place of action."""
        layout, (lower, upper, _) = self.layout, map(np.asarray, self.basis)
        slots = [("intercept", 0, "intercept", np.nan), (treatment, 1, treatment, np.nan)]
        for term, name in enumerate(layout.term_names(treatment)):
            variable, start = layout.term_variable[term], layout.starts[term]
            if levels := layout.variables[variable].levels:
                slots += [(f"{name}[{x}]", start + k, name, np.nan) for k, x in enumerate(levels)]
                continue
            inner = self.knot_values[variable][~np.isnan(self.knot_values[variable])]
            ends = [np.full(layout.degree, end[variable]) for end in (lower, upper)]
            knots = np.concatenate([ends[0], inner, ends[1]])
            places = np.convolve(knots, np.ones(layout.degree) / layout.degree, "valid")
            binary, skipped = layout.variables[variable].binary, int(layout.pinned)
            for slot, place in enumerate(places[skipped:]):
                if not binary or place in (0, 1):
                    label = f"{name}[{place:.0f}]" if binary else f"{name}[{slot + 1}]"
                    slots.append((name if binary and skipped else label, start + slot, name, place))
        frame = pd.DataFrame(slots, columns=["coefficient", "column", "term", "at"])
        return frame.set_index("coefficient")


def blocks(patients: int, coef: np.ndarray) -> Iterator[slice]:
    """Blocks of patients that are small enough to hold all their draws."""
    size = max(1, _HELD * coef.shape[-1] // coef.size)
    return (slice(start, min(start + size, patients)) for start in range(0, patients, size))
