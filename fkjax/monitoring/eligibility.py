"""The file that can go to the sites. It says who may enter, and holds no patient and no effect."""

import json
import os
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from fkjax.data.record import Coding
from fkjax.errors import InputError, require_format, warn
from fkjax.io.files import PathLike
from fkjax.model.formula import Formula
from fkjax.model.words import EVERYONE
from fkjax.monitoring import regions
from fkjax.monitoring.decision import WITHHELD
from fkjax.monitoring.enrichment import admitted, formula_text
from fkjax.monitoring.look import STOPS, Look
from fkjax.tables.levels import Levels
from fkjax.tables.options import EVERY_COLUMN
from fkjax.tables.table import Table
from fkjax.trial.efficacy.menu import formula_of

FILE_NAME = "eligibility.json"
FORMAT = 2  # format 1 has no numbers, so that its formulas see 0 and 1
_KIND = "fkjax eligibility"
_AGREEMENT = 0.98  # between a subspace and its tree, below which the user is told
# The parts of a coding that the file keeps: those by biomarker, and those by column.
_BY_NAME, _BY_COLUMN = ("levels", "numbers", "factors", "columns"), ("missing_codes", "blank_as")


class Eligibility(NamedTuple):
    rule: Any  # True, False, a formula or a tree of cuts; None while the decision is withheld
    biomarkers: tuple[str, ...]  # that it needs
    coding: Coding  # of those alone

    def of(self, table: Table) -> Any:
        """For each candidate. It is missing where a biomarker is."""
        if self.rule is None:
            raise InputError("this look's decision was withheld. Run it again with more draws.")
        x = self.coding.read(table, self.biomarkers, self.biomarkers)
        warn(*table.notes)
        holds = self.holds(x)
        return pd.arrays.BooleanArray(holds == 1, np.isnan(holds))

    def holds(self, x: np.ndarray) -> np.ndarray:
        if isinstance(self.rule, str):
            formula = Formula.of(self.rule, self.biomarkers, self.coding.written, lenient=True)
            return formula.on_host(x)
        inside = regions.contains(self.rule, dict(zip(self.biomarkers, x.T, strict=True)))
        return np.where(np.isnan(x).any(axis=1), np.nan, inside)


def eligibility_of(look: Look) -> Eligibility:
    action, model, coding = look.decision.action, look.fit.model, look.fit.data.coding
    if action in (*STOPS, WITHHELD):
        return Eligibility(None if action == WITHHELD else False, (), Coding("", ""))
    if (rule := formula_text(look.onward.criteria[-1], look.test)) is None:
        rule, names = _tree_of(look), model.predictive_biomarkers
    else:
        names = tuple(dict.fromkeys(formula_of(rule, model, coding.written).names))
    columns = {EVERY_COLUMN, *(coding.columns.get(name, name).casefold() for name in names)}
    kept: dict[str, Any] = {
        part: {name: each for name, each in getattr(coding, part).items() if name in names}
        for part in _BY_NAME
    } | {
        part: {name: x for name, x in getattr(coding, part).items() if name.casefold() in columns}
        for part in _BY_COLUMN
    }
    return Eligibility(True if rule == EVERYONE else rule, names, Coding("", "", **kept))


def _tree_of(look: Look) -> regions.Tree:
    """The draws would give the effect away, so the subspace is traced on made-up patients.

    They are like those of the closed stages, so that an extra look gives the same tree.
    """
    model, data, criterion = look.fit.model, look.fit.data, look.onward.criteria[-1]
    x, closed = data.enrolled, data.x[look.stages.seen(data)[-1].used]
    names, discrete = model.predictive_biomarkers, (*model.binary_biomarkers, *model.factors)
    places = list(map(model.biomarkers.index, names))
    cutoffs = [model.cutoffs.get(name, np.nan) for name in names]
    points = regions.probes(closed[:, places], [name not in discrete for name in names], cutoffs)
    whole = np.zeros((len(points), x.shape[1]))
    whole[:, places] = points
    tree = regions.grown(names, points, admitted(criterion, whole))
    found = regions.contains(tree, dict(zip(names, x.T[places], strict=True)))
    if (agreement := np.mean(found == admitted(criterion, x))) < _AGREEMENT:
        warn(
            f"The sites' file agrees with the subspace for only {agreement:.0%} of the patients. "
            "Screen with the look's folder instead."
        )
    return tree


def eligibility_text(look: Look) -> str:
    rule, names, coding = eligibility_of(look)
    found = {"kind": _KIND, "format": FORMAT, "study": look.study, "after": look.entry.name}
    reading = {part: getattr(coding, part) for part in _BY_NAME + _BY_COLUMN}
    reading["levels"] = {name: astuple(each) for name, each in coding.levels.items()}
    return json.dumps(found | {"eligible": rule, "biomarkers": names} | reading) + "\n"


def is_eligibility_file(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".json"


def read_eligibility(path: PathLike) -> Eligibility:
    if not (path := Path(path).expanduser()).is_file():
        raise InputError(f"there is no file {path}. `interim` writes {FILE_NAME} in its folder.")
    try:
        stored = {"numbers": {}} | json.loads(path.read_bytes())  # which format 1 lacks
        if stored["kind"] != _KIND:
            raise ValueError
        require_format(path, stored["format"], FORMAT)
        parts = {part: stored[part] for part in _BY_NAME + _BY_COLUMN}
        parts["levels"] = {name: Levels(*pair) for name, pair in stored["levels"].items()}
        coding = TypeAdapter(Coding).validate_python(parts | {"outcome": "", "treatment": ""})
        found = Eligibility(stored["eligible"], tuple(stored["biomarkers"]), coding)
        if found.rule is not None:
            found.holds(np.zeros((1, len(found.biomarkers))))
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"{path} is damaged, or is not the {FILE_NAME} of a look.") from None
    return found
