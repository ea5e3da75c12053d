"""One simulated trial, run again so that its patients and posteriors can be seen."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from fkjax.engine.batch import Cell, batch_size, settled_batch
from fkjax.engine.stages import Tested
from fkjax.engine.timeline import Moment
from fkjax.errors import InputError, warn
from fkjax.io.files import PathLike
from fkjax.posterior.deciding import check_look
from fkjax.posterior.fit import fit
from fkjax.posterior.posterior import Posterior
from fkjax.runs.running import MAX_TRIALS, choose
from fkjax.runs.simulation import Run, Simulation, run_of
from fkjax.runs.store import Store
from fkjax.settings import is_integer
from fkjax.study.columns import arm_labels
from fkjax.study.files import parse_study
from fkjax.study.spec import design_of, event_columns
from fkjax.study.world import World
from fkjax.trial.decision import Action
from fkjax.trial.design import boundaries

_COUNTS = ("enrolled", "observed", "screened")
_SHOWN = (*_COUNTS, "prevalence", "widened", "prob_efficacy", "prob_futility")


class Replay:
    """What `replay` returns. `looks` has what the simulator found at each look that it reached."""

    def __init__(self, world: World, cell: Cell, trial: int) -> None:
        self.study, self._cell, self._levels = world.study, cell, world.levels
        place = trial % batch_size(world, cell)
        batch = settled_batch(world, cell, trial - place, np.array([place]))
        looks = batch.looks[: sum(reached[place] for reached in batch.reached)]
        columns = {name: [getattr(look, name)[place] for look in looks] for name in _SHOWN}
        design, tested = design_of(world.study, cell.method), {}
        if design.test == "randomisation":
            tested = {n: [getattr(look, n)[place] for look in looks] for n in Tested._fields}
            tested["boundary"] = list(boundaries(design)[: len(looks)])
        self.looks = pd.DataFrame(
            {"action": [Action(int(look.action[place])).label for look in looks]}
            | columns
            | {"delta": [world.sign * look.estimate[place] for look in looks]}
            | tested,
            pd.RangeIndex(1, len(looks) + 1, name="look"),
        )
        if world.family.wording.ratio:
            self.looks.insert(3, "events", [int(look.events[place]) for look in looks])
        if world.family.follows_up:
            self.looks.insert(4, "time", [look.time[place] for look in looks])
        self._trial = jax.tree.map(lambda values: np.array(values[place]), batch.trials)

    def data(self, look: int | None = None) -> pd.DataFrame:
        """The patients enrolled at a look (from 1; by default the last), laid out for `interim`.

        The outcome is missing for those who dropped out or were still waiting for it.
        """
        design, layout = design_of(self.study, self._cell.method), self.study.data
        look = len(self.looks) if look is None else look
        check_look(design, look)
        if look > len(self.looks):
            raise InputError(f"this trial ended at look {len(self.looks)}.")
        row = self.looks.loc[look]
        enrolled, timed = int(row["enrolled"]), self._trial.events is not None
        moment: Any = (
            (enrolled, row["time"], False) if timed else (design.looks[look - 1], 0, False)
        )
        with jax.enable_x64(True):
            patients = self._trial.patients(slice(None), Moment(*moment))
        x, arm, outcome, used, event, _ = jax.tree.map(lambda a: np.asarray(a)[:enrolled], patients)

        columns: dict[str, Any] = {}
        for name in layout.id or ["id"] * (timed and "id" not in self.study.population.names):
            columns[name] = np.arange(1, enrolled + 1)
        columns |= {name: values[0] for name, values in layout.where.items()}
        for name, values in zip(self.study.population.names, x.T, strict=False):
            if name in self.study.population.binary:
                values = np.array(layout.levels.get(name, (0, 1)))[values.astype(int)]
            elif name in self._levels:
                values = np.array(self._levels[name])[values.astype(int)]
            columns[layout.columns.get(name, name)] = values
        columns[layout.treatment] = np.array(arm_labels(layout))[arm.astype(int)]
        columns[layout.outcome] = np.where(used, outcome, np.nan)
        events = event_columns(self.study, layout)
        if timed:
            columns[events.event or str(events.censored)] = (event ^ bool(events.censored)) * 1
        if events.event_level is not None:
            name = events.event or events.censored or layout.outcome
            labels = np.where(
                event if timed else outcome, events.event_level, f"not {events.event_level}"
            )
            columns[name] = np.where(used, labels.astype(object), np.array(None))
        return pd.DataFrame(columns)

    def posterior(self, look: int | None = None, *, draws: int = 1000, seed: int = 0) -> Posterior:
        """The posterior at a look, sampled afresh and in full."""
        study, layout = self.study, self.study.data
        data = self.data(look).rename(columns={v: k for k, v in layout.columns.items()})
        for name, (_, one) in layout.levels.items():
            data[name] = (data[name] == one).astype(int)
        return fit(
            data.dropna(),
            outcome=layout.outcome,
            treatment=layout.treatment,
            treated=arm_labels(layout)[1],
            model=study.methods[self._cell.method],
            lower_is_better=study.outcome.lower_is_better,
            family=study.outcome.family,
            strata=design_of(study, self._cell.method).strata,
            rows_are_patients=True,
            draws=draws,
            seed=seed,
            **event_columns(study, layout)._asdict(),
        )

    def __repr__(self) -> str:
        return self.looks.to_string(float_format="{:.4f}".format)


def replay(run: Simulation | PathLike, *, scenario: str, method: str, trial: int) -> Replay:
    """Run one trial of a simulation, or of a run folder, again. Trials are numbered from 0."""
    opened = run_of(run) if isinstance(run, Simulation) else _open(run)
    world, store = opened.world, opened.store
    (scenario,), (method,) = (
        choose("scenario", [scenario], world.study.scenarios),
        choose("method", [method], world.study.methods),
    )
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
    if "<the Python function" in text or "<a data frame>" in text:
        raise InputError(
            "this run's study holds Python functions or a data frame, which a folder cannot keep. "
            "Call simulate with it again (nothing is run twice), and replay what that returns."
        )
    world = World(parse_study(text, Path(store.folder, "run.json")))
    store.check(world, store.header["seed"], store.header["draws"])
    return Run(world, store)
