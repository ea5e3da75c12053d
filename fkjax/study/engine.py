"""A batch of adaptive trials, from the first patient to the final score."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.kernels import enumeration
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.study import stages
from fkjax.study.batching import Mask
from fkjax.study.chains import Effort
from fkjax.study.enrolment import Criterion, Intake, Lots, Roster
from fkjax.study.stages import Lanes, Look, Score
from fkjax.study.world import World
from fkjax.trial.decision import Action
from fkjax.trial.subspace import Benefit
from fkjax.trial.weights import Cohort

_LARGEST_BATCH = 128
_BATCH_BYTES = 150e6

Record = dict[str, np.ndarray]  # the fields of `Look` (trials by looks) and `Score`, and "looks"


@dataclass(frozen=True)
class Cell:
    """One scenario under one method, and all else that decides its trials."""

    scenario: str
    method: str
    seed: int
    draws: int
    scored: bool = True
    room: int = 0  # patients to leave room for, so that designs of several sizes compile once


class Batch(NamedTuple):
    looks: list[Look]
    reached: list[Mask]
    score: Score | None
    roster: Roster
    lots: Lots
    outcomes: Array


def run_batch(world: World, cell: Cell, first: int, count: int) -> Record:
    """Simulate the trials numbered from `first`. Any that would not mix are run again."""
    return _record(settled_batch(world, cell, first, np.arange(count)), count)


def settled_batch(world: World, cell: Cell, first: int, places: np.ndarray) -> Batch:
    size = batch_size(world, cell)
    numbers, active = first + np.arange(size), np.isin(np.arange(size), places)
    with jax.enable_x64(True):
        batch = jax.device_get(simulate_batch(world, cell, numbers, active))
        ess = np.where(batch.reached, [look.ess for look in batch.looks], np.inf)
        if (slow := ess.min(axis=0) < cell.draws).any():
            again = jax.device_get(simulate_batch(world, cell, numbers, slow, thorough=True))
            batch = jax.tree.map(lambda a, b: np.where(slow, a.T, b.T).T, again, batch)
    return batch


def simulate_batch(
    world: World, cell: Cell, numbers: Any, active: Any, thorough: bool = False
) -> Batch:
    """No value comes back to Python in between, so this also traces as one function."""
    study, source, trials = world.study, world.source, len(numbers)
    model, design = study.methods[cell.method], study._design_of(cell.method)
    layout, effort, capacity = model._layout, Effort(cell.draws, thorough), _capacity(world, cell)
    lanes = Lanes(min(8, trials), 1) if jax.default_backend() == "cpu" else Lanes(trials, trials)
    columns = np.array([world.names.index(name) for name in layout.biomarkers], int)
    scenario, sd = world.index(cell.scenario), study.scenarios[cell.scenario].sd or study.outcome.sd

    keys, lots = stages.open_trials(
        _stream(cell), numbers, design._treated_share, design.dropout, capacity, design.block_size
    )
    roster = _empty_roster(trials, capacity, len(world.names))
    criteria = [_everyone(layout, effort, trials)]
    looks: list[Look] = []
    reached, score = [], Score.empty(trials) if cell.scored else None
    for number, due in enumerate(design.looks):
        rules = design._rules(number)
        pace = design.accrual_rate or 1.0, design.outcome_delay
        intake = Intake(due, design.looks[-1], *pace, design.margin, design.alpha)
        roster = stages.enrol(
            lanes, active, number, keys, roster, criteria[-1], intake, source, columns
        )
        outcomes = stages.observe(world.truth, scenario, sd, source, roster.x, lots)
        targets, probes = stages.reduce(
            lanes, active, layout, model._prior, columns, due, roster.x, lots, outcomes
        )
        sampled = stages.sample(
            lanes, active, layout, effort, number, keys, targets, probes, world.sign
        )

        weights: Any = np.ones((trials, capacity))
        if design.weights == "population" and design.enrichment and looks:
            eligible = [
                stages.admitted(lanes, active, rules, columns, c, roster.x) for c in criteria
            ]
            weights = stages.weigh(_cohorts(looks, roster, eligible))
        look = stages.judge(
            lanes,
            active,
            layout,
            rules,
            columns,
            due,
            roster,
            lots,
            weights,
            targets.basis,
            sampled,
        )
        benefit = Benefit(layout, targets.basis, sampled.draws)
        going_on, ended, everyone = _branch(active, look.action)
        if score is not None:
            truth = world.outside[:, columns], world.known(cell.scenario).benefit
            score = stages.score(lanes, ended, rules, *truth, benefit, look, score)
        criteria.append(Criterion(everyone, benefit))
        looks.append(look)
        reached.append(active)
        active = going_on
    return Batch(looks, reached, score, roster, lots, outcomes)


def batch_size(world: World, cell: Cell) -> int:
    """As many trials as fit the memory allowed. The machine plays no part, so runs can move."""
    layout = world.study.methods[cell.method]._layout
    looks = len(world.study._design_of(cell.method).looks)
    states = 2**layout.candidates + 1 if layout.candidates <= enumeration.MAX_CANDIDATES else 0
    tables = 3 * states * layout.terms * (layout.width + 1) ** 2 + 5 * layout.columns**2
    patients = _capacity(world, cell) * (2 * len(world.names) + looks + 8)
    draws = Effort(cell.draws).kept * len(layout.effect_columns) * (looks + 3)
    fitting = _BATCH_BYTES / (8 * (tables + patients) + 4 * draws)
    return min(_LARGEST_BATCH, 2 ** int(np.log2(max(fitting, 1))))


def _capacity(world: World, cell: Cell) -> int:
    most = max(world.study._design_of(cell.method).looks[-1], cell.room)
    return max(512, most + -most % 2 ** max(most.bit_length() - 2, 0))


def _stream(cell: Cell) -> np.ndarray:
    digest = hashlib.sha256(json.dumps([cell.seed, cell.scenario]).encode()).digest()
    return np.frombuffer(digest[:8], "<u4")


@jax.jit
def _branch(active: Mask, action: Array) -> tuple[Mask, Mask, Mask]:
    going_on = active & (action <= Action.ENRICH)
    return going_on, active & ~going_on & (action != Action.FAILED), action != Action.ENRICH


def _cohorts(looks: list[Look], roster: Roster, eligible: list[Array]) -> list[Cohort]:
    totals: list[Any] = [0, *(look.enrolled for look in looks), roster.enrolled]
    shares = [jnp.where(look.action == Action.ENRICH, look.prevalence, 1) for look in looks]
    return [
        Cohort(totals[k + 1] - totals[k], eligible[k], share)
        for k, share in enumerate([jnp.ones_like(shares[0]), *shares])
    ]


def _empty_roster(trials: int, capacity: int, biomarkers: int) -> Roster:
    places: Any = np.zeros((trials, capacity, biomarkers)), np.zeros((trials, capacity))
    return Roster(*places, *np.zeros((2, trials), int), np.zeros(trials))  # type: ignore[call-arg]


def _everyone(layout: Layout, effort: Effort, trials: int) -> Criterion:
    ends: Any = np.zeros((trials, len(layout.variables)))
    basis = Basis(ends, ends, np.zeros((*ends.shape, layout.candidates)))  # type: ignore[arg-type]
    draws: Any = np.zeros((trials, effort.kept, len(layout.effect_columns)), np.float32)
    return Criterion(np.ones(trials, bool), Benefit(layout, basis, draws))  # type: ignore[arg-type]


def _record(batch: Batch, count: int) -> Record:
    by_look = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *batch.looks)
    fields = by_look._asdict() | (batch.score._asdict() if batch.score else {})
    fields["looks"] = np.sum(batch.reached, axis=0)
    return {name: np.array(values[:count]) for name, values in fields.items()}
