"""Keeping the patients whose outcome is due and missing, with what their earlier visits say."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from fkjax.contrasts.base import MOST_MISSING
from fkjax.data.flow import by_arm
from fkjax.data.outcomes.base import Reader
from fkjax.data.record import Data
from fkjax.errors import InputError, listed
from fkjax.model.patients import Visits
from fkjax.model.spec import Model
from fkjax.notes import Kind, notes_of
from fkjax.tables.options import MAX_VISITS
from fkjax.tables.sentinels import sentinel_cautions
from fkjax.tables.table import Earlier, Table


def completed(data: Data, model: Model, table: Table, reader: Reader) -> Data:
    """The `table` has the rows of these `data`, whose missing outcomes are NaN."""
    earlier = table.earlier or Earlier()
    if earlier.problem:
        raise InputError(f"{table.name}: some outcomes are missing, but {earlier.problem}")
    if len(earlier.names) > MAX_VISITS:
        raise InputError(
            f"there are {len(earlier.names):,} earlier visits, and the limit is {MAX_VISITS}. Name "
            "those to use (earlier= / --earlier)."
        )
    visits = {name: reader.earlier(table, name) for name in earlier.names}
    visits = {name: values for name, values in visits.items() if _tells_more(values, data.x)}
    values, ones = np.column_stack([*visits.values(), data.y]), np.ones(len(data.x))
    seen = Visits(np.nan_to_num(values), ~np.isnan(values), ones, ones)  # type: ignore[arg-type]
    outcome = jax.tree.map(np.nan_to_num, data.outcome)
    data = replace(data, coding=replace(data.coding, earlier=tuple(visits)), seen=seen)
    patients = data.completed(model, data.patients._replace(outcome=outcome))
    data = replace(data, outcome=patients.outcome, seen=patients.visits)

    texts = [text for each in visits.items() for text in sentinel_cautions(*each)]
    texts += [f"The rows at {listed(earlier.unused)} are not used."] * bool(earlier.unused)
    return data.cautioned(notes_of(Kind.VALUES, [*texts, *too_many(data)]))


def _tells_more(values: np.ndarray, x: np.ndarray) -> bool:
    """Unless it is constant, as a change at baseline is, or is one of the biomarkers."""
    known = ~np.isnan(values)
    is_biomarker = np.any(np.all(x[known] == values[known, None], axis=0))
    return len(np.unique(values[known])) > 1 and not is_biomarker


def counts(data: Data) -> dict[str, int]:
    """Of the missing outcomes."""
    return dict(zip(("treated", "control"), by_arm(data.arm[data.missing]), strict=False))


def too_many(data: Data) -> Iterator[str]:
    for code, arm in enumerate(["control", "treated"]):
        if (share := data.missing[data.arm == code].mean()) > MOST_MISSING:
            yield (
                f"The {arm} arm lacks {share:.0%} of its outcomes. No method can stand in for more "
                "than half, so no subgroup can be certified."
            )


def missing_text(data: Data) -> str:
    """How many are missing, and the assumption on which the others stand in for them."""
    if data.seen is None:
        return ""
    treated, control = (
        f"{data.missing[own].sum():,} of {own.sum():,}" for own in (data.arm == 1, data.arm == 0)
    )
    visits = f"the earlier visits ({listed(data.coding.earlier)})"
    known = f"the arm, the baseline variables and {visits}"
    if not data.coding.earlier:
        known = "the arm and the baseline variables. No earlier visit is used (--earlier)"
    return (
        f"The outcome is missing for {treated} treated and {control} control patients. The results "
        f"are for all of them, on the assumption that leaving depends only on {known}."
    )
