"""One simulated trial, run again so that its patients and posteriors can be seen."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from fkjax.analyses.posterior import Posterior, posterior_of
from fkjax.data.outcomes import reader_of
from fkjax.data.outcomes.base import Reader
from fkjax.data.reader import checked_data
from fkjax.engine.batch import Cell, batch_size, settled_batch
from fkjax.engine.row import FORECAST, Row
from fkjax.errors import InputError, warn
from fkjax.io.cells import fold
from fkjax.io.files import PathLike
from fkjax.monitoring.analysis import CHAINS
from fkjax.monitoring.schedule import DUE
from fkjax.posterior.chains import fit_data
from fkjax.runs.migration import as_simulated
from fkjax.runs.runner import MAX_TRIALS, choose
from fkjax.runs.simulation import Run, Simulation, run_of
from fkjax.runs.store import Store
from fkjax.settings import is_integer
from fkjax.study.columns import arm_labels
from fkjax.study.files import parse_study
from fkjax.study.spec import event_columns, family_of
from fkjax.study.world import World
from fkjax.tables.options import ALL_DUE, NO_VISITS, OBSERVED_DUE, Reading, Selection
from fkjax.trial.decision import FORESEEN, Action
from fkjax.trial.design import check_look, is_capped
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.workflows.looks import request_of

_SHOWN = ("screened", "prevalence", "widened", "prob_efficacy", "prob_futility")


class Replay:
    """What `replay` returns. `looks` has what the simulator found at each look that it reached."""

    def __init__(self, world: World, cell: Cell, trial: int) -> None:
        self.study, self._cell, self._levels = world.study, cell, world.levels
        self._design = world.design(cell.method)
        place = trial % batch_size(world, cell)
        batch = settled_batch(world, cell, trial - place, np.array([place]))
        count = sum(reached[place] for reached in batch.reached)
        kept = batch.rows[:count], batch.moments, batch.trials
        rows, self._moments, self._trial = jax.tree.map(lambda a: np.array(a[place])[()], kept)
        test = world.test_in(cell.scenario, cell.method)
        counts = ["enrolled", "observed", *["events"] * (not np.isnan(rows[0]["events"]))]
        counts += ["time"] * bool(test.design.accrual_rate)

        def held(number: int, row: Row) -> int:
            """A look that a cap cuts short is held as the last."""
            return len(test.design.looks) - 1 if row["short"] and is_capped(test.design) else number

        looks = pd.DataFrame(
            {"action": Action(int(row["action"])).label}
            | {name: row[name] for name in (*counts, *_SHOWN)}
            | {"delta": world.sign * row["estimate"]}
            | test.figures(held(number, row), Tested(row["p_value"], row["z"]))
            | (_claim_figures(test, held(number, row), row) if "subgroup" in row else {})
            | {n: row[n] for n in FORECAST if n in row and row["action"] in FORESEEN}
            for number, row in enumerate(rows)
        )
        looks = looks.astype({name: int for name in counts if name != "time"})
        looks = looks.drop(columns=["error_spent", "arrangements"], errors="ignore")
        self.looks = looks.set_axis(pd.RangeIndex(1, count + 1, name="look"))

    def data(self, look: int | None = None) -> pd.DataFrame:
        """The patients enrolled at a look (from 1; by default the last), laid out for `interim`.

        The outcome is missing for those who dropped out or were still waiting for it, and the
        column `due` tells them apart.
        """
        design, stated = self._design, self.study.data
        look = len(self.looks) if look is None else look
        check_look(design, look)
        if look > len(self.looks):
            raise InputError(f"this trial ended at look {len(self.looks)}.")
        enrolled, family = self.looks["enrolled"][look], family_of(self.study)
        with jax.enable_x64(True):
            seen = self._trial.patients(family, slice(None), self._moments[look - 1])
        patients = jax.tree.map(lambda a: np.asarray(a)[:enrolled], seen)

        reader = reader_of(family, stated.outcome, event_columns(self.study, stated))
        usual = {reader.id_column} - {None, *self.study.population.names}
        columns: dict[Any, Any] = dict.fromkeys(stated.id or usual, np.arange(1, enrolled + 1))
        columns |= dict.fromkeys(filter(None, [stated.count]), np.ones(enrolled, int))
        columns |= {name: values[0] for name, values in stated.where.items()}
        for name, values in zip(self.study.population.names, patients.x.T, strict=False):
            if name in self.study.population.binary:
                values = np.array(stated.levels.get(name, (0, 1)))[values.astype(int)]
            elif name in self._levels:
                values = np.array(self._levels[name])[values.astype(int)]
            columns[stated.columns.get(name, name)] = values
        control, treated = (np.resize(labels, enrolled) for labels in arm_labels(stated))
        columns[stated.treatment] = np.where(patients.arm == 1, treated, control)
        columns |= self._earlier(look, reader)
        columns |= reader.write(patients.observed.outcome, patients.observed.used)
        if family.completes and (design.dropout or design.outcome_delay):
            name = DUE if stated.due in (None, ALL_DUE, OBSERVED_DUE) else stated.due
            columns[name] = np.where(patients.used, "yes", "no")
        # A stratum that is no biomarker numbers the strata that the design randomised within.
        strata = np.zeros(enrolled) if patients.stratum is None else patients.stratum
        for name in [name for name in stated.strata if fold(name) not in map(fold, columns)]:
            columns[name] = np.unique(strata, return_inverse=True)[1] + 1
        return pd.DataFrame(columns)

    def _earlier(self, look: int, reader: Reader) -> dict[str, Any]:
        """The visits that have taken place by a look. They fall evenly up to the outcome."""
        trial, planned = self._trial, [*self.study.outcome.visits]
        enrolled, delay = self.looks["enrolled"][look], self._design.outcome_delay
        stated = [name for name in self.study.data.earlier if name != NO_VISITS]
        columns = dict.fromkeys(stated, np.full(enrolled, np.nan))
        for place, name in enumerate(stated if len(stated) == len(planned) else planned):
            falls = trial.roster.entry + delay * (place + 1) / (len(planned) + 1)
            seen = trial.visits.seen[:, place] & (falls <= self._moments[look - 1].time)
            columns |= replace(reader, column=name).write_earlier(
                trial.visits.values[:enrolled, place], seen[:enrolled]
            )
        return columns

    def posterior(self, look: int | None = None, *, draws: int = 1000, seed: int = 0) -> Posterior:
        """The posterior at a look, sampled afresh and in full. Its biomarkers are as in `data`."""
        study, method, data = self.study, self._cell.method, self.data(look)
        model, request = study.methods[method].model, request_of(study, method, Reading(), None)
        # The study's choices of rows, joins and codes are for real files, so they are cleared.
        request = request.replace(**dict(Selection(rows_are_patients=True)), due_by=None)
        if request.family.completes:
            earlier = [name for name in (*request.earlier, *study.outcome.visits) if name in data]
            due = next((name for name in (request.due, DUE) if name in data), None)
            request = request.replace(earlier=earlier, due=due)
        patients = checked_data(request.table_of(data, request.names(model)), model, request)
        return posterior_of(fit_data(model, patients, CHAINS, draws, seed))

    def __repr__(self) -> str:
        return self.looks.to_string(float_format="{:.4f}".format)


def _claim_figures(test: EfficacyTest, look: int, row: Row) -> dict[str, Any]:
    name, wins = test.names[row["subgroup"]], row["action"] == Action.EFFICACY
    return {
        "z": row["z"],
        "boundary": test.critical_values[look, row["subgroup"]],
        "claim": name if wins else "",
        "eligibility": name if row["action"] <= Action.ENRICH else "",
        "claim_bound": row["claim_bound"] if wins else np.nan,
    }


def replay(run: Simulation | PathLike, *, scenario: str, method: str, trial: int) -> Replay:
    """Run one trial of a simulation, or of a run folder, again. Trials are numbered from 0."""
    opened = run_of(run) if isinstance(run, Simulation) else _open(run)
    world, store = opened.world, opened.store
    (scenario,) = choose("scenario", [scenario], world.study.scenarios)
    (method,) = choose("method", [method], world.study.methods)
    if not (is_integer(trial) and 0 <= trial < MAX_TRIALS):
        raise InputError(f"trial should be a whole number from 0, not {trial!r}.")
    cell = replace(opened.cell(scenario, method), scored=False)
    result = Replay(world, cell, int(trial))
    for record in store.read(cell):
        for row in np.flatnonzero(record["trial"] == trial):
            stored = record["prevalence"][row, : record["looks"][row]]
            if not np.array_equal(stored, result.looks["prevalence"], equal_nan=True):
                warn("The replay differs from the stored trial: another version or machine ran it.")
    return result


def _open(folder: PathLike) -> Run:
    store = Store(folder)
    text = store.header["study"]
    if re.search('(?<!description = )"<(the Python function|a data frame>)', text):
        raise InputError(
            "this run's study holds Python functions or a data frame, which a folder cannot keep. "
            "Call simulate with it again (nothing is run twice), and replay what that returns."
        )
    world = World(as_simulated(parse_study(text, Path(store.folder, "run.json")), store.header))
    store.check(world, store.header["seed"], store.header["draws"])
    return Run(world, store)
