"""A batch of adaptive trials, from the first patient to the last look."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.clocks.outcomes import Moment
from fkjax.engine import accuracy, draws, timeline
from fkjax.engine.accuracy import Accuracy, Standard, Truths
from fkjax.engine.draws import Sampling
from fkjax.engine.effort import Effort
from fkjax.engine.enrolment import Roster
from fkjax.engine.lanes import Lanes, Mask
from fkjax.engine.outcomes import Conditions, attendance_of
from fkjax.engine.row import SAMPLED, Row, claim_row, forecast_row, row_of
from fkjax.engine.timeline import Trials
from fkjax.errors import looked_up
from fkjax.kernels import enumeration
from fkjax.likelihoods.custom import likelihood_for
from fkjax.model.basis import Basis
from fkjax.model.spec import layout_of
from fkjax.runtime.compiler import Step, compile_ahead, planned, program
from fkjax.runtime.recall import Memory, recalling
from fkjax.study.truth import disturbance_of
from fkjax.study.world import OUTSIDE_PATIENTS, World
from fkjax.trial.adjustment import Adjusted
from fkjax.trial.decision import Action
from fkjax.trial.design import most_patients, treated_share
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.inputs import Analyst
from fkjax.trial.look import Plan, TrialState, completed, look
from fkjax.trial.subspace import Benefit

_LARGEST_BATCH = 128
_BATCH_BYTES = 150e6
_COPIES = 4  # of a pool that a device must have room for, as programs hold inputs and results
_ENDINGS = Action.EFFICACY, Action.FUTILITY, Action.NO_EFFICACY

# The figures of a `Row` (by look), of `Accuracy` and of `Adjusted`, and "looks".
Record = dict[str, np.ndarray]


@dataclass(frozen=True)
class Cell:
    """One scenario under one method, and all else that decides its trials."""

    scenario: str
    method: str
    seed: int
    draws: int | None  # None: each analysis takes those that its stakes call for
    scored: bool = True  # whether its trials get an accuracy and an adjusted estimate
    room: int = 0  # patients to leave room for, so that designs of several sizes compile once
    pool: int = 0  # trials that a GPU holds at once; 0 for the layout of a CPU


class Batch(NamedTuple):
    rows: list[Row]
    moments: list[Moment]
    reached: list[Mask]
    accuracy: Accuracy | None
    adjusted: Adjusted
    trials: Trials
    sweeps: Any  # by look: each trial's useful ones, and all that the lanes computed
    drawn: Any = None  # the scenario's parameters


def run_batch(
    world: World, cell: Cell, first: int, count: int, memory: Memory | None = None
) -> Record:
    """Simulate the trials numbered from `first`. Any that would not mix are run again.

    Batches that are given one `memory` share all that their first looks have in common, and
    give the trials that they would alone.
    """
    return _record(settled_batch(world, cell, first, np.arange(count), memory), count)


def settled_batch(
    world: World, cell: Cell, first: int, places: np.ndarray, memory: Memory | None = None
) -> Batch:
    size = cell.pool or batch_size(world, cell)
    numbers, active = first + np.arange(size), np.isin(np.arange(size), places)
    with jax.enable_x64(True):
        batch = _simulate(world, cell, numbers, active, False, memory)
        short = np.array([row["ess"] < row["needed"] for row in batch.rows]) & batch.reached
        if (slow := short.any(axis=0)).any():
            again = _simulate(world, cell, numbers, slow, True)
            pair = (each._replace(sweeps=None) for each in (again, batch))
            mended = jax.tree.map(lambda a, b: np.where(slow, a.T, b.T).T, *pair)
            batch = mended._replace(sweeps=batch.sweeps + again.sweeps)
    return batch


def _simulate(
    world: World,
    cell: Cell,
    numbers: Any,
    active: Any,
    thorough: bool,
    memory: Memory | None = None,
) -> Batch:
    run = partial(simulate_batch, world, cell, thorough=thorough)
    prepare(world, cell)
    compile_ahead(world, (compiled_alike(world, cell), thorough), run, numbers, active)
    return jax.device_get(run(numbers, active, memory=memory))


def simulate_batch(
    world: World,
    cell: Cell,
    numbers: Any,
    active: Any,
    thorough: bool = False,
    memory: Memory | None = None,
) -> Batch:
    """No value comes back to Python in between, so this also traces as one function."""
    design, model = world.design(cell.method), world.model(cell.method)
    analyst, count = Analyst.of(world.family, model, world.sign), len(numbers)
    effort = Effort.of(cell.draws, thorough, bool(analyst.prior.averaged), analyst.layout.fixed)
    lanes = Lanes.of(active, pooled=bool(cell.pool), sparse=thorough)
    columns = np.array([world.names.index(name) for name in model.biomarkers], int)
    disturbance = disturbance_of(world.study, cell.scenario, design.dropout_rate)
    test, prior = world.test_in(cell.scenario, cell.method), world.prior(cell.scenario)
    with recalling(memory):
        trials, state = _open(world, cell, numbers), opening(test, analyst, effort, count)
        drawn = prior and timeline.draw_parameters(prior, trials.keys)
    conditions = Conditions(world.family, world.truth, disturbance, world.source, columns, drawn)
    conditions = conditions._replace(attendance=attendance_of(world, cell.scenario, cell.method))

    truths = _truths(world, cell, conditions, trials.keys)
    analysis = looked_up("analysis", model.analysis, draws.ANALYSES)
    measured = Accuracy.empty(count) if cell.scored else None
    adjusted: Any = Adjusted(*np.full((3, count), np.nan))
    rows, moments, reached, sweeps = [], [], [], []
    for number in range(len(design.looks)):
        plan = Plan.of(analyst, test, number, _ENDINGS * cell.scored).simulated(number)
        with recalling(None if number else memory):
            trials = timeline.reach_look(lanes, conditions, design, number, trials, state)
            patients, key, chains = timeline.at_look(world.family, columns, number, trials)
            patients = completed(analyst, patients, lanes.run)
            sampling = Sampling(lanes, analyst, effort, chains, patients.now, trials.now.due)
            sample = partial(analysis, sampling)
            state, finding = look(key, plan, state, patients, sample, lanes.run)

        verdict, tested = finding.verdict, state.tested[-1]
        figures = lanes.run(row_of, family=world.family)
        row = figures(roster=trials.roster, patients=patients, verdict=verdict, tested=tested)
        if truths.claimed is not None:
            judged = truths.claimed, truths.utility
            figures = lanes.run(claim_row, truths=judged, margin=design.efficacy_margin)
            places, estimate = np.arange(count), finding.claimed
            row |= figures(place=places, chosen=verdict.subgroup, estimate=estimate, tested=tested)
        if finding.outlook:
            row |= lanes.run(forecast_row)(outlook=finding.outlook)
        rows.append(row := row | {name: getattr(finding.sampling, name) for name in SAMPLED})
        moments.append(trials.now)
        reached.append(lanes.active)
        sweeps.append((row["sweeps"], finding.sampling.lane_sweeps))
        going_on, ended, adjusted = _tally(lanes.active, row, finding.adjusted, adjusted)
        if measured is not None and truths.accuracy:
            measured = accuracy.of_claim(truths.accuracy, ended, row, measured)
        elif measured is not None:
            finished, benefit = replace(lanes, active=ended), state.criteria[-1].benefit
            few = world.scored(cell.method)
            outside = world.own(cell.method)[:few], truths.benefit[:, :few]
            measured = accuracy.measure(finished, plan.rules, *outside, benefit, row, measured)
        lanes = replace(lanes, active=going_on)
    return Batch(
        rows, moments, reached, measured, adjusted, trials._replace(keys=None), sweeps, drawn
    )


def prepare(world: World, cell: Cell) -> None:
    """Have the world work out what cannot be traced."""
    world.known(cell.scenario)
    world.members(cell.method)
    world.test_in(cell.scenario, cell.method)
    attendance_of(world, cell.scenario, cell.method)


def _truths(world: World, cell: Cell, conditions: Conditions, keys: Array) -> Truths:
    test, margin = world.test(cell.method), world.design(cell.method).margin
    members = world.members(cell.method) if test.names else None
    as_claimed = test.is_on_claims_scale(margin)
    standard = Standard(world.family, world.sign, margin, as_claimed, members)
    if world.varies(cell.scenario):
        return accuracy.drawn_truths(conditions, keys, world.outside, standard)
    known = world.known(cell.scenario)
    compute = partial(accuracy.truths_of, standard, known.baseline[None], known.effect[None])
    return world.kept((Truths, cell.scenario, margin, as_claimed, test.names), compute)


def opening(test: EfficacyTest, analyst: Analyst, effort: Effort, trials: int) -> TrialState:
    """The state of each trial before its first look."""
    layout = analyst.layout
    ends: Any = np.zeros(len(layout.variables))
    basis = Basis(ends, ends, np.zeros((len(ends), layout.candidates)))  # type: ignore[arg-type]
    blank: Any = np.zeros((effort.kept, len(layout.effect_columns)), np.float32)
    state = TrialState.opening(test, analyst.family, Benefit(layout, basis, blank, effort.kept))
    return jax.tree.map(lambda a: np.broadcast_to(a, (trials, *np.shape(a))), state)


def batch_size(world: World, cell: Cell) -> int:
    """As many trials as fit the memory allowed. The machine plays no part, so runs can move."""
    return min(_LARGEST_BATCH, 2 ** int(np.log2(max(_BATCH_BYTES / _trial_bytes(world, cell), 1))))


def pool_size(world: World, cell: Cell, memory: float, trials: int) -> int:
    """Whole batches: as many as hold these trials, or as seem to fit that many bytes."""
    members = len(world.test(cell.method).names) * _capacity(world, cell)  # of a menu
    size, each = batch_size(world, cell), _COPIES * (_trial_bytes(world, cell) + members)
    return size * int(max(1, min(-(-trials // size), memory / each // size)))


def programs_of(world: World, cell: Cell, thorough: bool = False) -> dict[str, Step]:
    prepare(world, cell)
    numbers = np.arange(cell.pool or batch_size(world, cell))
    with jax.enable_x64(True):
        return planned(
            partial(simulate_batch, world, cell, thorough=thorough), numbers, numbers > 0
        )


def compiled_alike(world: World, cell: Cell) -> Cell:
    """What all the cells that have this one's programs have in common."""
    return replace(cell, scenario=cell.scenario * bool(world.prior(cell.scenario)), seed=0)


def _trial_bytes(world: World, cell: Cell) -> int:
    kept = Effort.of(cell.draws).kept
    layout = layout_of(model := world.model(cell.method))
    looks = len(world.design(cell.method).looks)
    states = 2**layout.candidates + 1 if layout.candidates <= enumeration.MAX_CANDIDATES else 0
    tables = 3 * states * layout.terms * (layout.width + 1) ** 2 + 5 * layout.columns**2
    patients = _capacity(world, cell) * (2 * len(world.names) + looks + 8)
    patients += _capacity(world, cell) * 3 * len(world.study.outcome.visits)
    draws = kept * len(layout.effect_columns) * (looks + 3)
    if not likelihood_for(world.family.likelihood, model).quadratic:  # it keeps its design
        patients += _capacity(world, cell) * layout.columns
        draws += 2 * kept * (layout.columns + layout.terms)
    if world.varies(cell.scenario):
        patients += 6 * OUTSIDE_PATIENTS
    return 8 * (tables + patients) + 4 * draws


def _capacity(world: World, cell: Cell) -> int:
    most = max(most_patients(world.design(cell.method)), cell.room)
    return max(512, most + -most % 2 ** max(most.bit_length() - 2, 0))


def _stream(cell: Cell) -> np.ndarray:
    digest = hashlib.sha256(json.dumps([cell.seed, cell.scenario]).encode()).digest()
    return np.frombuffer(digest[:8], "<u4")


@program
def _tally(active: Mask, row: Row, new: Adjusted, old: Adjusted) -> tuple[Mask, Mask, Adjusted]:
    """Who goes on and who has ended, and each trial's estimate from the look that ended it."""
    going_on = active & (row["action"] <= Action.ENRICH)
    ended = active & ~going_on & (row["action"] != Action.FAILED)
    return going_on, ended, jax.tree.map(partial(jnp.where, ended), new, old)


def _open(world: World, cell: Cell, numbers: Any) -> Trials:
    """Trials that have drawn their lots and enrolled no one."""
    design, shape = world.design(cell.method), (len(numbers), _capacity(world, cell))
    treated = treated_share(design)
    keys, lots = timeline.open_trials(_stream(cell), numbers, treated, shape[1], design.block_size)
    places: Any = np.zeros((*shape, world.columns)), np.zeros(shape)
    counts: Any = *np.zeros((2, len(numbers)), int), np.zeros(len(numbers))
    return Trials(keys, lots, Roster(*places, *counts), Moment(counts[0], counts[2], counts[0] > 0))


def _record(batch: Batch, count: int) -> Record:
    blank = np.full(len(batch.reached[0]), np.nan)  # as the last look has no forecast
    by_look = {n: np.stack([row.get(n, blank) for row in batch.rows], 1) for n in batch.rows[0]}
    fields = by_look | (
        batch.accuracy._asdict() | batch.adjusted._asdict() if batch.accuracy else {}
    )
    fields |= {} if batch.drawn is None else {"drawn": batch.drawn}
    fields["looks"] = np.sum(batch.reached, axis=0)
    return {name: np.array(values[:count]) for name, values in fields.items()}
