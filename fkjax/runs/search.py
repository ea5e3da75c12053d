"""The designs of a search, each held to the same type I error, and its result."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError, warn
from fkjax.runs import tables
from fkjax.settings import is_integer
from fkjax.study.spec import Study, design_of
from fkjax.trial.design import MAX_PATIENTS, Design, most_patients

MAX_DESIGNS = 1000
_FURTHEST = 8  # times the size by normal theory
_MEASURES = ("power", "accuracy", "expected_n", "null_accuracy")


@dataclass(frozen=True, repr=False)
class Search:
    """What `search` returns. Row i of `table` describes the calibrated `studies[i]`.

    Power, accuracy and expected size are means over the scenarios that are not null. With a
    `power`, `confirmation` has the fresh trials of each design that was put forward.
    """

    table: pd.DataFrame
    studies: tuple[Study | None, ...]  # None where no threshold reaches the target
    power: float | None
    confirmation: pd.DataFrame | None = None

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
        lines = [
            f"On {row['trials']:,} fresh trials of each scenario, design {number} has a mean power "
            f"of {row['power']:.3f} ({row['power_se']:.3f}), which "
            + ("is not clearly below" if row["confirmed"] else "falls short of")
            + f" {self.power:g}."
            for number, row in (() if self.confirmation is None else self.confirmation.iterrows())
        ]
        if (index := self._smallest()) is None:
            lines.append(
                f"No design reaches a mean power of {self.power:g}. Try larger ones, or see "
                "whether futility or a cap holds it down."
            )
        else:
            lines.append(
                f"The smallest design that reaches a mean power of {self.power:g}, within Monte "
                f"Carlo error, is number {index}, with at most "
                f"{self.table['sample_size'][index]:,} patients."
            )
        return "\n".join([text, "", *lines])

    def _smallest(self) -> int | None:
        held = self.confirmation
        return None if held is None or not held["confirmed"].any() else int(held.index[-1])


def with_sizing(found: Search, method: str, scenarios: Sequence[str]) -> Search:
    """The smallest design's study says what its size was chosen for."""
    if (chosen := found.smallest) is None:
        return found
    size = most_patients(design_of(chosen, method))
    aim = {"method": method, "patients": size, "power": found.power, "scenarios": scenarios}
    studies = (chosen.replace(sizing=aim) if each is chosen else each for each in found.studies)
    return replace(found, studies=tuple(studies))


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
    return study.vary(method, **_sizes(design, int(size) / most_patients(design)))


def with_one_size(found: Study, stated: Study, method: str) -> Study:
    """A study whose method a search has resized, with that size in its design, for all methods.

    Only a method that the user gave another size keeps one of its own, in proportion.
    """
    old, new = design_of(stated, method), design_of(found, method)
    if _sizes(old) == _sizes(new):
        return found
    ratio, inherited = new.looks[-1] / old.looks[-1], _sizes(stated.design)
    shared = _sizes(new) if _sizes(old) == inherited else _sizes(stated.design, ratio)
    methods = {}
    for name, each in found.methods.items():
        before = design_of(stated, name)
        sizes = _sizes(new) if name == method else _sizes(before, ratio)
        if name != method:  # what it had from the design, it still has
            sizes = {k: x for k, x in sizes.items() if _sizes(before)[k] != inherited.get(k)}
        own = {k: x for k, x in each.design.items() if k not in shared or x is False}
        own |= {k: x for k, x in sizes.items() if x != shared.get(k)}
        if own.get("looks") == shared["looks"][-1:]:
            own = {k: x for k, x in own.items() if k != "looks"} | {"interim_looks": False}
        methods[name] = each.replace(design=own)
    try:
        return found.replace(design=stated.design.replace(**shared), methods=methods)
    except InputError as error:
        warn(f"Only method {method!r} has the new size, since it does not suit the rest: {error}")
        return found


def _sizes(design: Design, ratio: float = 1.0) -> dict[str, Any]:
    """The settings that make up its size, in this proportion."""

    def scaled(sizes: Sequence[int]) -> list[int]:
        return [round(round(each * ratio, 6)) for each in sizes]

    found: dict[str, Any] = {"looks": scaled(design.looks)}
    if rule := design.reestimation:
        stages = [*scaled(rule.between), *np.diff(found["looks"]).tolist()]  # as they are rounded
        between = {"between": [min(stages), max(stages)]}
        found["reestimation"] = rule.model_dump(exclude_none=True) | between
    return found | ({"patients": scaled([design.patients])[0]} if design.patients else {})


def size_limits(design: Design, start: float) -> tuple[int, int]:
    """Between which a size is sought: no stage is under 10, and no trial out of all reason."""
    stages = [
        *np.diff(design.looks, prepend=0),
        *(design.reestimation.between if design.reestimation else ()),
    ]
    most = most_patients(design)
    screened = most * (design.max_screened or np.inf) / design.looks[0]
    lower = int(np.ceil(11 * most / min(stages)))
    return lower, int(max(lower, min(_FURTHEST * start, MAX_PATIENTS - len(stages), screened - 1)))


def mean_measures(study: Study, summary: pd.DataFrame | None) -> dict[str, float]:
    """By the scenarios' weights, if they all have one."""
    figures = dict.fromkeys((name + part for name in _MEASURES for part in ("", "_se")), np.nan)
    if summary is None:
        return figures
    for name in _MEASURES:
        rows = summary[summary["null"] == name.startswith("null_")]
        measure = name.removeprefix("null_")
        if len(rows):
            weights = np.array([study.scenarios[each].weight or 0 for each in rows["scenario"]])
            weights = (
                weights / weights.sum() if weights.all() else np.full(len(rows), 1 / len(rows))
            )
            figures[name] = weights @ rows[measure].to_numpy()
            figures[f"{name}_se"] = float(np.linalg.norm(weights * rows[f"{measure}_se"]))
    return figures
