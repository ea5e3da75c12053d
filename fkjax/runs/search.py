"""Comparing designs on a grid, each held to the same type I error."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.runs import tables
from fkjax.runs.simulation import Simulation
from fkjax.settings import is_integer
from fkjax.study.spec import Study, design_of
from fkjax.trial.design import most_patients

MAX_DESIGNS = 1000
_MEASURES = ("power", "accuracy", "expected_n", "null_accuracy")


@dataclass(frozen=True, repr=False)
class Search:
    """What `search` returns. Row i of `table` describes the calibrated `studies[i]`.

    Power, accuracy and expected size are means over the scenarios that are not null.
    """

    table: pd.DataFrame
    studies: tuple[Study | None, ...]  # None where no threshold reaches the target
    power: float | None

    @property
    def smallest(self) -> Study | None:
        """The design with the fewest patients that reaches the target power, if any does."""
        index = self._smallest()
        return None if index is None else self.studies[index]

    def __repr__(self) -> str:
        shown = self.table.drop(columns=[f"{name}_se" for name in _MEASURES])
        for name in _MEASURES:
            shown[name] = tables.with_errors(self.table[name], self.table[f"{name}_se"])
        unused = [n for n in ("efficacy", "null_accuracy", "problem") if not shown[n].any()]
        shown = shown.drop(columns=unused)
        text = shown.to_string()
        if self.power is None:
            return text
        if (index := self._smallest()) is None:
            return f"{text}\n\nNo design reaches a mean power of {self.power:g}. Try larger ones."
        return (
            f"{text}\n\nThe smallest design that reaches a mean power of {self.power:g} is number "
            f"{index}, with at most {self.table['sample_size'][index]:,} patients."
        )

    def _smallest(self) -> int | None:
        enough = self.table[self.table["power"] >= (np.inf if self.power is None else self.power)]
        ranked = enough.sort_values(["sample_size", "expected_n"]).index
        return int(ranked[0]) if len(ranked) else None


def grid_points(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError("a grid maps settings to lists of values, such as {'alpha': [0.05, 0.1]}.")
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"the grid needs a list of values for {name!r}, not {values!r:.60}.")
    if np.prod([float(len(values)) for values in grid.values()]) > MAX_DESIGNS:
        raise InputError(f"a grid has at most {MAX_DESIGNS:,} designs.")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def varied(study: Study, method: str, point: Mapping[str, Any]) -> Study:
    """`sample_size` moves every look in proportion."""
    study = study.vary(method, **{k: value for k, value in point.items() if k != "sample_size"})
    if (size := point.get("sample_size")) is None:
        return study
    if not is_integer(size):
        raise InputError(f"sample_size should be a whole number, not {size!r}.")
    design = design_of(study, method)
    looks = [round(look * int(size) / most_patients(design)) for look in design.looks]
    return study.vary(method, looks=looks, **({"patients": int(size)} if design.patients else {}))


def mean_measures(simulation: Simulation | None) -> dict[str, float]:
    figures = {}
    for name in _MEASURES:
        figures[name] = figures[f"{name}_se"] = np.nan
        if simulation is not None:
            rows = simulation.summary[simulation.summary["null"] == name.startswith("null_")]
            measure = name.removeprefix("null_")
            if len(rows):
                figures[name] = rows[measure].mean(skipna=False)
                figures[f"{name}_se"] = np.linalg.norm(rows[f"{measure}_se"]) / len(rows)
    return figures
