"""Reading a pilot cohort."""

from typing import Any

import jax
import numpy as np

from fkjax.data.naming import file_naming
from fkjax.data.outcomes import reader_of
from fkjax.errors import InputError, warn
from fkjax.study.population import Resampler
from fkjax.study.spec import Study, event_columns, family_of, own_columns
from fkjax.tables.biomarkers import Codebook, read_biomarkers
from fkjax.tables.counts import check_counts
from fkjax.tables.levels import Levels
from fkjax.tables.options import EventColumns
from fkjax.tables.patients import read_patients
from fkjax.tables.provenance import choice_cautions
from fkjax.tables.sentinels import sentinel_cautions
from fkjax.tables.visits import check_visits
from fkjax.wording.naming import Naming


def read_pilot(study: Study) -> tuple[Resampler, dict[str, tuple[str, ...]], Naming]:
    """Its patients have their biomarkers, and then any outcome of their own. With their words."""
    pilot, names = study.population.pilot, study.population.names
    assert pilot is not None
    biomarkers, own = names, own_columns(study)
    names += own
    reader = reader_of(family_of(study), own[0] if own else "", events := _events_of(study))
    table = read_patients(pilot.data, pilot, names, joining=reader.joining() if own else None)
    if len(set(map(table.column, names))) < len(names):
        raise InputError(f"{table.name}: two of {list(names)} name the same column.")
    stated = {name: Levels(*pair) for name, pair in study.data.levels.items()}
    gaps = {name: table[name].absent() for name in names}
    if own:
        reader.check_enrolled(table)
    if events.start:
        gaps[own[0]] = gaps[own[0]] | table[events.start].absent()
    cautions = list(choice_cautions(table, pilot, own))
    table = table.take(~np.any(list(gaps.values()), axis=0))
    if not pilot.settles_rows:  # before the rows are counted
        cautions += check_counts(table, names)
    _require_enough(len(table))
    x, book = read_biomarkers(table, biomarkers, Codebook(stated), pilot.binary, pilot.factors)
    levels = book.levels
    if own:
        outcomes = reader.read(table)
        table.notes.extend(filter(None, [outcomes.origin]))
        if outcomes.meaning:
            swapped = reader.check_beside(table, outcomes.meaning, outcomes.origin)
            table.notes.extend(note.text for note in swapped)
            if not outcomes.meaning.endswith(" = 1"):
                table.note(own[1], f"the event is {outcomes.meaning}")
        x = np.column_stack([x, *jax.tree.leaves(outcomes.values)])
    for name, column in zip(names, x.T, strict=True):
        if missing := gaps[name].sum() + np.isnan(column).sum():
            table.note(name, f"{missing} rows without a value are left out of the pilot cohort")
        if name in levels and name not in stated and levels[name].one != "1":
            table.note(name, f"{levels[name].one!r} is 1 and {levels[name].zero!r} is 0")
    cautions += [text for each in zip(names, x.T, strict=True) for text in sentinel_cautions(*each)]
    if not pilot.settles_rows:
        cautions += check_visits(table, None, x, x[:, : len(biomarkers)])
    x = x[~np.isnan(x).any(axis=1)]
    _require_enough(len(x))
    if own and not (np.ptp(x[:, len(biomarkers)]) and x[:, -1].any()):
        raise InputError(f"the pilot cohort's outcome {own[0]!r} is constant, or has no event.")
    if study.outcome.pilot_event and any(each.effect != "0" for each in study.scenarios.values()):
        _check_shape(study.outcome.shape, *x[:, -2:].T)
    warn(*table.steps, *table.notes, *cautions)
    arrays: Any = x, np.sort(x.T, axis=1)
    naming = file_naming(table, {name: name for name in biomarkers}, own[0] if own else None)
    return Resampler(*arrays), dict(book.factors), naming


def _events_of(study: Study) -> EventColumns:
    """What `data` says of the event holds for a column of the same name."""
    events, name = event_columns(study, study.data), study.outcome.pilot_event
    if name != (events.event or events.censored or ""):
        events = EventColumns(**{"censored" if str(name).casefold() == "cnsr" else "event": name})
    return events._replace(start=study.outcome.pilot_start)


def _require_enough(rows: int) -> None:
    if rows < 20:
        raise InputError(f"the pilot cohort has {rows} complete rows. It needs at least 20.")


def _check_shape(stated: float, time: np.ndarray, event: np.ndarray) -> None:
    """An effect stretches real times, by what gives its hazard ratio under the stated shape."""
    from scipy import stats

    times = stats.CensoredData.right_censored(time[time > 0], event[time > 0] == 0)
    if abs((fitted := stats.weibull_min.fit(times, floc=0)[0]) / stated - 1) > 0.1:
        warn(
            f"The pilot cohort's times have a Weibull shape near {fitted:.2f}, not {stated:g}, so "
            f"the hazard ratios are not those of the effects. Set shape = {fitted:.2f}."
        )
