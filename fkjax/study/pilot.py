"""Reading a pilot cohort."""

from typing import Any

import numpy as np

from fkjax.errors import InputError, warn
from fkjax.io.biomarkers import read_biomarkers
from fkjax.io.coding import Levels
from fkjax.io.table import read_table
from fkjax.study.population import Resampler
from fkjax.study.spec import Study


def read_pilot(study: Study) -> Resampler:
    """Its patients have their biomarkers, and then any outcome of their own."""
    pilot, names = study.population.pilot, study.population.names
    assert pilot is not None
    if study.outcome.pilot_column is not None:
        names += (study.outcome.pilot_column,)
    options = pilot.model_dump(include={"sheet", "encoding", "decimal"})
    table = read_table(pilot.data, columns=names, **options)
    if len(set(map(table.column, names))) < len(names):
        raise InputError(f"{table.name}: two of {list(names)} name the same column.")
    stated = {name: Levels(*pair) for name, pair in study.data.levels.items()}
    x, levels = read_biomarkers(table, names, pilot.binary, stated)
    for name, column in zip(names, x.T, strict=True):
        if missing := np.isnan(column).sum():
            table.note(name, f"{missing} rows without a value are left out of the pilot cohort")
        if name in levels and name not in stated and levels[name].one != "1":
            table.note(name, f"{levels[name].one!r} is 1 and {levels[name].zero!r} is 0")
    x = x[~np.isnan(x).any(axis=1)]
    if len(x) < 20:
        raise InputError(f"the pilot cohort has {len(x)} complete rows. It needs at least 20.")
    if study.outcome.pilot_column is not None and not np.ptp(x[:, -1]):
        raise InputError(f"the pilot cohort's outcome {names[-1]!r} is constant.")
    for note in table.notes:
        warn(note)
    arrays: Any = x, np.sort(x.T, axis=1)
    return Resampler(*arrays)
