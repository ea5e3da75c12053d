"""Data that a fit cannot use, or that would mislead without a word of warning."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from fkjax.data.record import Data
from fkjax.errors import InputError, counted
from fkjax.io.numerals import parse
from fkjax.model.layout import ANCHORS
from fkjax.model.spec import Model, layout_of, require_splitting
from fkjax.notes import Doubt, Kind, Note, notes_of
from fkjax.tables.counts import check_counts
from fkjax.tables.sentinels import is_like_a_code, sentinel_cautions, sentinels
from fkjax.tables.table import Table
from fkjax.tables.visits import check_visits, repeated_rows

_SMALL_ARM = 10
_COLLINEAR = 0.995
_HUGE = 1e30
_LEAST_CODE = 9  # in size, of a lone wild value that is taken for a code


def check_data(data: Data, model: Model, table: Table) -> list[Note]:
    """Raise if the data cannot be fitted, else list the cautions. The `table` has their rows."""
    _refuse(data, model)
    values = [*_codes(data, model), *_biomarkers(data, model), *_outliers(data, model, table)]
    values += [*_factors(data, table), *_size(data, data.coding.settle(model))]
    outcome = [*data.coding.reader.check(data.patients, model)]
    outcome += data.coding.reader.check_beside(table, data.coding.event, data.coding.origin)
    return [*notes_of(Kind.VALUES, _arms(data)), *outcome, *notes_of(Kind.VALUES, values)]


def check_rows(
    data: Data, enrolled: Table, arms: np.ndarray, names: Sequence[str]
) -> Iterator[str]:
    """Whether each row is a patient. The rows that were analysed come first in `enrolled`."""
    analysed = enrolled.take(np.arange(len(data.x)))
    yield from check_counts(enrolled, names)
    yield from check_visits(analysed, data.arm, data.y, data.x)
    if repeats := repeated_rows(analysed, names):
        yield Doubt(
            f"{counted(len(repeats), 'row')} repeated in every column, first at "
            f"{analysed.row_label(repeats[0])}, counted as further patients. Delete any duplicates "
            "or, if they are different patients, give --rows-are-patients."
        )
    try:
        if len(data.waiting):
            pending = np.append(data.y, np.full(len(data.waiting), np.inf))
            list(check_visits(enrolled, arms, pending, data.enrolled))
    except InputError:
        yield Doubt(
            "Rows without an outcome repeat the identifiers of others, and would count as further "
            "patients who are enrolled. Name the identifier (id= / --id)."
        )


def require_reachable_level(data: Data, model: Model) -> None:
    """What the intercept's prior cannot reach, the treatment's terms take up as an effect."""
    level = data.coding.reader.level(data.outcome)
    if data.coding.family.likelihood.prior_too_tight(model, abs(level)):
        raise InputError(
            f"{data.coding.outcome!r} averages {level:.3g} on the model's scale, which a "
            f"coef_variance of {model.coef_variance:g} puts out of the prior's reach, so a "
            "decision could rest on a false effect. Give the outcome as the study simulated it, "
            "such as a change from baseline, or leave coef_variance out."
        )


def _refuse(data: Data, model: Model) -> None:
    coding = data.coding
    for code, label in enumerate([coding.arms.zero, coding.arms.one]):
        if (size := np.sum(data.arm == code)) < 2:
            raise InputError(
                f"the arm {label!r} of {coding.treatment!r} has {counted(size, 'complete row')}. "
                "A comparison needs at least 2 in each arm."
            )
    for name, values in _columns(data, model):
        if values.min() == values.max():
            remedy = "Check the column." if name == coding.outcome else "Leave it out of the model."
            raise InputError(f"{name!r} is constant among the patients analysed. {remedy}")
        if not 1 / _HUGE < np.abs(values).max() < _HUGE:
            raise InputError(
                f"{name!r} reaches {np.abs(values).max():.3g}, too extreme to compute with. "
                "Change its unit, or blank the codes that stand for missing values."
            )
    require_splitting(model, model.biomarkers, data.x)


def _arms(data: Data) -> Iterator[str]:
    for code, label in enumerate([data.coding.arms.zero, data.coding.arms.one]):
        if (size := np.sum(data.arm == code)) < _SMALL_ARM:
            yield f"The arm {label!r} has only {size} patients, so the effects rest on the prior."


def _biomarkers(data: Data, model: Model) -> Iterator[str]:
    ordered = [j for j, name in enumerate(model.biomarkers) if name not in model.factors]
    names, x = [model.biomarkers[j] for j in ordered], data.x[:, ordered]
    for name in set(model.splines) & set(names):
        if len(np.unique(x[:, names.index(name)])) == 2:
            yield f"The spline variable {name!r} has only two values. Give it as binary instead."
    labels = [*names, data.coding.treatment]
    correlation = np.atleast_2d(np.corrcoef(np.column_stack([x, data.arm]), rowvar=False))
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) > _COLLINEAR, 1)), strict=True):
        yield (
            f"{labels[i]!r} and {labels[j]!r} are nearly identical (correlation "
            f"{correlation[i, j]:.3f}), so the data cannot tell their terms apart. Drop one."
        )


def _codes(data: Data, model: Model) -> Iterator[str]:
    coding = data.coding
    yield from sentinel_cautions(coding.outcome, data.y, bool(coding.wording.wild_values))
    for name, values in zip(model.biomarkers, coding.as_recorded(data.enrolled).T, strict=True):
        if name in model.factors:
            numbers = [parse(level, ".") for level in coding.factors[name]]
            values = np.array(numbers, float)[values.astype(int)]
        found = sentinel_cautions(name, values, name not in model.factors)
        # A code is just one more level of a factor that is only adjusted for.
        harmless = name in model.factors and name not in model.predictive_biomarkers
        yield from map(str, found) if harmless else found


def _factors(data: Data, table: Table) -> Iterator[str]:
    for name, levels in data.coding.factors.items():
        if len(levels) > max(_SMALL_ARM, 0.6 * len(data.enrolled)):
            yield (
                f"The factor {name!r} has {len(levels):,} levels for {len(data.x):,} patients. If "
                "it is a measurement, give it as a spline."
            )
        regional = re.search("(?i)reg|geo|contin|area", name) or all(map(str.isupper, levels))
        column = table[data.coding.columns.get(name, name)]
        whole = column.source.frame.get(column.name)
        if regional and np.any(np.asarray(whole, str) == "NA"):
            text = f"In {name!r}, NA was read as missing. If it is a level, give it another name."
            yield Doubt(text)


def _outliers(data: Data, model: Model, table: Table) -> Iterator[str]:
    for name, values in _columns(data, model):
        if name in model.factors or sentinels(values):
            continue
        low, high = _bulk(values)
        distance = np.maximum(values - high, low - values)
        is_outcome = name == data.coding.outcome
        far = np.sum(distance > (1.5 if is_outcome else 4) * (high - low))
        if high > low and far:
            worst = int(distance.argmax())
            more = f" and as wild in {counted(far - 1, 'more row')}" * int(far > 1)
            wording = data.coding.wording
            harm = wording.wild_values if is_outcome else "stretch its curve's last piece"
            text = (
                f"{name!r} is {values[worst]:g} at {table.row_label(worst)}{more}, while "
                f"{np.mean(distance <= 0):.0%} of its values lie between {low:g} and {high:g}. "
                f"Such values are used as they are, and can {harm}. Check them."
            )
            remedy = f"If it stands for a missing value, give --missing-code {values[worst]:.15g}."
            coded = abs(values[worst]) >= _LEAST_CODE and is_like_a_code(values[worst])
            if coded:
                yield Doubt(f"{text} {remedy}")
            elif not (is_outcome and model.likelihood):  # which may well expect them
                yield text


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """The majority's range if a gulf parts it from the rest, as from a code for missing values.

    Otherwise the central 90%, which skew and a mass at zero leave meaningful.
    """
    ordered = np.sort(values)
    gap = np.diff(ordered).argmax()
    most = max(np.split(ordered, [gap + 1]), key=len)
    if len(np.unique(most)) > 2 and ordered[gap + 1] - ordered[gap] > 4 * np.ptp(most):
        return most[0], most[-1]
    return np.quantile(values, 0.05, method="higher"), np.quantile(values, 0.95, method="lower")


def _size(data: Data, model: Model) -> Iterator[str]:
    layout = layout_of(model)
    terms = [layout.variables[index] for index in layout.term_variable]
    knotless = 1 + (not layout.pinned)
    sizes = (layout.width if term.smooth else len(term.levels) or knotless for term in terms)
    coefficients = ANCHORS + sum(sizes)
    if coefficients > len(data.x):
        yield (
            f"The model has up to {coefficients} coefficients for {len(data.x)} patients, so the "
            "prior shapes the answer. Use fewer variables or candidate knots."
        )


def _columns(data: Data, model: Model) -> list[tuple[str, np.ndarray]]:
    """The columns whose values are amounts, and so can be too large or too small."""
    outcome = [(data.coding.outcome, data.y)] * bool(data.coding.wording.wild_values)
    return [*outcome, *zip(model.biomarkers, data.x.T, strict=False)]
