"""A batch of adaptive trials, from the first patient to the final score."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.compiling import compile_ahead, stage
from fkjax.engine import scoring, stages, timeline
from fkjax.engine.batching import Lanes, Mask
from fkjax.engine.effort import Effort
from fkjax.engine.enrolment import Criterion, Roster
from fkjax.engine.scoring import Score
from fkjax.engine.stages import Look, Tested
from fkjax.engine.timeline import Analyst, Moment, Setting, Trials
from fkjax.kernels import enumeration
from fkjax.model.basis import Basis
from fkjax.model.layout import Layout
from fkjax.model.spec import layout_of
from fkjax.study.spec import design_of
from fkjax.study.truth import disturbance_of
from fkjax.study.world import World
from fkjax.trial.adjustment import Adjusted
from fkjax.trial.decision import Action
from fkjax.trial.design import most_patients, rules_at, treated_share
from fkjax.trial.subspace import Benefit
from fkjax.trial.weights import Cohort, population_weights

_LARGEST_BATCH = 128
_BATCH_BYTES = 150e6
_COPIES = 4  # of a pool that a device must have room for, as stages hold inputs and results

# The fields of `Look` (by look), `Score` and `Adjusted`, and "looks".
Record = dict[str, np.ndarray]


@dataclass(frozen=True)
class Cell:
    """One scenario under one method, and all else that decides its trials."""

    scenario: str
    method: str
    seed: int
    draws: int | None  # None: each analysis takes those that its stakes call for
    scored: bool = True
    room: int = 0  # patients to leave room for, so that designs of several sizes compile once
    pool: int = 0  # trials that a GPU holds at once; 0 for the layout of a CPU


class Batch(NamedTuple):
    looks: list[Look]
    reached: list[Mask]
    score: Score | None
    adjusted: Adjusted
    trials: Trials
    sweeps: Any  # the useful ones, and all that the lanes computed


def run_batch(world: World, cell: Cell, first: int, count: int) -> Record:
    """Simulate the trials numbered from `first`. Any that would not mix are run again."""
    return _record(settled_batch(world, cell, first, np.arange(count)), count)


def settled_batch(world: World, cell: Cell, first: int, places: np.ndarray) -> Batch:
    size = cell.pool or batch_size(world, cell)
    numbers, active = first + np.arange(size), np.isin(np.arange(size), places)
    with jax.enable_x64(True):
        batch = _simulate(world, cell, numbers, active, False)
        short = np.array([look.ess < look.needed for look in batch.looks]) & batch.reached
        if (slow := short.any(axis=0)).any():
            again = _simulate(world, cell, numbers, slow, True)
            pair = (each._replace(sweeps=None) for each in (again, batch))
            mended = jax.tree.map(lambda a, b: np.where(slow, a.T, b.T).T, *pair)
            batch = mended._replace(sweeps=batch.sweeps + again.sweeps)
    return batch


def _simulate(world: World, cell: Cell, numbers: Any, active: Any, thorough: bool) -> Batch:
    run = partial(simulate_batch, world, cell, thorough=thorough)
    world.known(cell.scenario)
    compile_ahead(world, (replace(cell, scenario="", seed=0), thorough), run, numbers, active)
    return jax.device_get(run(numbers, active))


def simulate_batch(
    world: World, cell: Cell, numbers: Any, active: Any, thorough: bool = False
) -> Batch:
    """No value comes back to Python in between, so this also traces as one function."""
    design, analyst = design_of(world.study, cell.method), _analyst(world, cell)
    effort, sweeps = Effort.of(cell.draws, thorough, bool(analyst.prior.averaged)), []
    lanes = Lanes.of(active, pooled=bool(cell.pool), sparse=thorough)
    disturbance = disturbance_of(world.study, cell.scenario, design.dropout_rate)
    setting = Setting(world.truth, disturbance, world.source)

    trials = _open(world, cell, numbers)
    criteria = [_everyone(analyst.layout, effort, len(numbers))]
    looks: list[Look] = []
    reached, score = [], Score.empty(len(numbers)) if cell.scored else None
    adjusted: Any = Adjusted(*np.full((3, len(numbers)), np.nan))
    for number in range(len(design.looks)):
        rules = rules_at(design, number)
        trials = timeline.reach_look(lanes, analyst, setting, design, number, trials, criteria[-1])
        roster, reduced = trials.roster, stages.reduce(lanes, analyst, trials)
        weights: Any = np.ones(roster.entry.shape)
        if design.weights == "population" and design.enrichment and looks:
            eligible = [stages.admitted(lanes, analyst, rules, c, roster.x) for c in criteria]
            weights = _weights(looks, roster, eligible)
        basis = reduced.target.basis
        tested: Any = Tested(*np.full((2, len(numbers)), np.nan))
        if design.test == "randomisation":
            before = looks[-1].z if looks else np.zeros(len(numbers))
            tested = stages.randomise(lanes, analyst, rules, number, trials, basis, before)
        stakes = stages.stakes(lanes, analyst, rules, trials, (basis, weights, tested.z))
        sampled = stages.sample(lanes, analyst, effort, number, trials.keys, reduced, stakes)
        look, shares = stages.judge(lanes, analyst, trials, stakes, (sampled, tested))
        benefit = Benefit(analyst.layout, basis, sampled.draws, sampled.distinct)
        sweeps.append((look.sweeps, sampled.lane_sweeps))
        going_on, ended, everyone = _branch(lanes.active, look.action)
        if score is not None:
            truth = world.outside[:, analyst.columns], world.known(cell.scenario).benefit
            finished, fits = replace(lanes, active=ended), (reduced.target, benefit)
            score = scoring.score(finished, rules, *truth, benefit, look, score)
            adjusted = scoring.estimate(
                finished, analyst, trials, fits, (weights, shares), adjusted
            )
        criteria.append(Criterion(everyone, benefit))
        looks.append(look)
        reached.append(lanes.active)
        lanes = replace(lanes, active=going_on)
    return Batch(looks, reached, score, adjusted, trials._replace(keys=None), _totals(sweeps))


def batch_size(world: World, cell: Cell) -> int:
    """As many trials as fit the memory allowed. The machine plays no part, so runs can move."""
    return min(_LARGEST_BATCH, 2 ** int(np.log2(max(_BATCH_BYTES / _trial_bytes(world, cell), 1))))


def pool_size(world: World, cell: Cell, memory: float, trials: int) -> int:
    """Whole batches: as many as hold these trials, or as fit a device with that many bytes."""
    size, fitting = batch_size(world, cell), memory / _COPIES / _trial_bytes(world, cell)
    return size * int(max(1, min(-(-trials // size), fitting // size)))


def _trial_bytes(world: World, cell: Cell) -> int:
    kept = Effort.of(cell.draws).kept
    layout = layout_of(world.model(cell.method))
    looks = len(design_of(world.study, cell.method).looks)
    states = 2**layout.candidates + 1 if layout.candidates <= enumeration.MAX_CANDIDATES else 0
    tables = 3 * states * layout.terms * (layout.width + 1) ** 2 + 5 * layout.columns**2
    patients = _capacity(world, cell) * (2 * len(world.names) + looks + 8)
    draws = kept * len(layout.effect_columns) * (looks + 3)
    if not world.family.quadratic:  # which keeps its design, and every coefficient until weighed
        patients += _capacity(world, cell) * layout.columns
        draws += 2 * kept * (layout.columns + layout.terms)
    return 8 * (tables + patients) + 4 * draws


def _capacity(world: World, cell: Cell) -> int:
    most = max(most_patients(design_of(world.study, cell.method)), cell.room)
    return max(512, most + -most % 2 ** max(most.bit_length() - 2, 0))


def _stream(cell: Cell) -> np.ndarray:
    digest = hashlib.sha256(json.dumps([cell.seed, cell.scenario]).encode()).digest()
    return np.frombuffer(digest[:8], "<u4")


@stage
def _totals(sweeps: list[tuple[Array, Array]]) -> Array:
    return jnp.array([sum(jnp.sum(each[k]) for each in sweeps) for k in (0, 1)])


@stage
def _branch(active: Mask, action: Array) -> tuple[Mask, Mask, Mask]:
    going_on = active & (action <= Action.ENRICH)
    return going_on, active & ~going_on & (action != Action.FAILED), action != Action.ENRICH


@stage
def _weights(looks: list[Look], roster: Roster, eligible: list[Array]) -> Array:
    totals: list[Any] = [0, *(look.enrolled for look in looks), roster.enrolled]
    shares = [jnp.where(look.action == Action.ENRICH, look.prevalence, 1) for look in looks]
    cohorts = [
        Cohort(totals[k + 1] - totals[k], eligible[k], share)
        for k, share in enumerate([jnp.ones_like(shares[0]), *shares])
    ]
    return jax.vmap(population_weights)(cohorts)


def _analyst(world: World, cell: Cell) -> Analyst:
    model = world.model(cell.method)
    columns = np.array([world.names.index(name) for name in model.biomarkers], int)
    return Analyst(world.family, layout_of(model), world.family.prior(model), columns, world.sign)


def _open(world: World, cell: Cell, numbers: Any) -> Trials:
    """Trials that have drawn their lots and enrolled no one."""
    design, shape = design_of(world.study, cell.method), (len(numbers), _capacity(world, cell))
    chances = treated_share(design), design.dropout
    keys, lots = timeline.open_trials(_stream(cell), numbers, *chances, shape[1], design.block_size)
    places: Any = np.zeros((*shape, world.columns)), np.zeros(shape)
    counts: Any = *np.zeros((2, len(numbers)), int), np.zeros(len(numbers))
    never = np.zeros(shape, bool) if world.family.follows_up else None
    start = Moment(counts[0], counts[2], counts[0] > 0)
    strata = np.zeros(shape, int) if design.strata else None
    return Trials(keys, lots, Roster(*places, *counts), places[1], never, start, start, strata)


def _everyone(layout: Layout, effort: Effort, trials: int) -> Criterion:
    ends: Any = np.zeros((trials, len(layout.variables)))
    basis = Basis(ends, ends, np.zeros((*ends.shape, layout.candidates)))  # type: ignore[arg-type]
    draws: Any = np.zeros((trials, effort.kept, len(layout.effect_columns)), np.float32)
    everyone: Any = np.ones(trials, bool)
    return Criterion(everyone, Benefit(layout, basis, draws, np.full(trials, effort.kept)))


def _record(batch: Batch, count: int) -> Record:
    by_look = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *batch.looks)
    fields = by_look._asdict() | (
        batch.score._asdict() | batch.adjusted._asdict() if batch.score else {}
    )
    fields["looks"] = np.sum(batch.reached, axis=0)
    return {name: np.array(values[:count]) for name, values in fields.items()}
