"""The randomisation test on real patients."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from fkjax.compiling import quick_jit
from fkjax.families.family import Family
from fkjax.model.basis import place_knots
from fkjax.model.layout import Layout
from fkjax.model.spec import Model, layout_of
from fkjax.model.target import Patients
from fkjax.notes import Kind, Note
from fkjax.posterior.data import Data, padded
from fkjax.trial import randomisation
from fkjax.trial.randomisation import BLOCK, Stage

_LISTED = 100_000  # up to so many arrangements are all listed
_FIRST, _GROWTH = 100, 4  # blocks of arrangements
_FIT_WORK, _FIRST_WORK, _MOST_WORK = 1e8, 1e9, 4e9  # arrangements times patients


class StageTest(NamedTuple):
    p_value: float
    arrangements: int
    settled: bool  # whether Monte Carlo error leaves no doubt on which side of `needed` it lies


def no_earlier_look(data: Data) -> Patients:
    unseen: Any = np.zeros(len(data.x), bool)
    return data.patients._replace(used=unseen)


def single_look_p(model: Model, data: Data, seed: int) -> float:
    """Against the null that the treatment changes no one's outcome."""
    stage = _stage(model, data, no_earlier_look(data), 0.0)
    most = _blocks(_FIT_WORK, stage, _FIRST)
    return (listed_test(stage) or _sampled(stage, (seed, 1), min(10, most), most, 0.0)).p_value


def stage_test(
    model: Model, data: Data, before: Patients, margin: float, needed: float, seed: Any
) -> StageTest:
    """With more and more arrangements while the p-value is near the one that is `needed`."""
    stage = _stage(model, data, before, margin)
    blocks = _blocks(_FIRST_WORK, stage, _FIRST)
    found = listed_test(stage) or _sampled(stage, seed, blocks, blocks, needed)
    while not found.settled and (blocks := blocks * _GROWTH) <= _blocks(_MOST_WORK, stage, 2**15):
        found = _sampled(stage, seed, blocks, blocks, needed)
    return found


def strata_cautions(data: Data, before: Patients) -> tuple[Note, ...]:
    """A patient cannot be permuted if all that are new in their stratum share their arm."""
    strata, new = data.stratum, data.coding.family.is_new(data.patients, before)
    sizes, treated = np.bincount(strata[new]), np.bincount(strata[new], data.arm[new])
    if (fixed := sizes[(treated == 0) | (treated == sizes)].sum()) <= new.sum() / 4:
        return ()
    text = (
        f"{fixed:,} of the {new.sum():,} patients whom the randomisation test permutes have no one "
        "of the other arm in their stratum, so it has little power. Check the strata."
    )
    return (Note(Kind.VALUES, text),)


def _blocks(work: float, stage: Stage, most: int) -> int:
    return int(np.clip(work / BLOCK / np.count_nonzero(np.asarray(stage.left)), 2, most))


def _stage(model: Model, data: Data, before: Patients, margin: float) -> Stage:
    """The patients are sorted, so that the order of the rows plays no part."""
    now, coding = data.patients, data.coding
    order = np.lexsort(
        np.column_stack(jax.tree.leaves((now.arm, before.outcome, now.x, now[2:]))).T
    )
    seen = padded(now, order), padded(before, order)
    with jax.enable_x64(True):
        return _prepare(coding.family, layout_of(coding.settle(model)), *seen, coding.sign, margin)


def listed_test(stage: Stage) -> StageTest | None:
    """From every arrangement, unless there are too many."""
    left, treated = np.asarray(stage.left), np.asarray(stage.treated)
    ends = np.flatnonzero(left == 1) + 1
    strata = [(range(a, b), treated[a]) for a, b in itertools.pairwise([0, *ends])]
    if math.prod(math.comb(len(places), count) for places, count in strata) > _LISTED:
        return None
    loads = np.asarray(stage.loads)
    sums = np.zeros((len(loads), 1))
    for places, count in strata:
        own = np.array(
            [loads[:, list(c)].sum(axis=1) for c in itertools.combinations(places, count)]
        )
        sums = (sums[:, :, None] + own.T[:, None]).reshape(len(loads), -1)
    padded = np.pad(sums, ((0, 0), (0, -sums.shape[1] % BLOCK)))
    with jax.enable_x64(True):
        found = [_exceeds(stage, part) for part in np.hsplit(padded, padded.shape[1] // BLOCK)]
    return StageTest(float(np.concatenate(found)[: sums.shape[1]].mean()), sums.shape[1], True)


def _sampled(stage: Stage, seed: Any, fewest: int, most: int, needed: float) -> StageTest:
    words = np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)
    with jax.enable_x64(True):
        p, drawn = jax.device_get(_p_value(words, stage, fewest, most))
    # The square root of a count has a standard error of at most a half.
    settled = not needed or abs(p**0.5 - needed**0.5) * drawn**0.5 > 2
    return StageTest(float(p), int(drawn), bool(settled))


@quick_jit
def _prepare(
    family: Family, layout: Layout, patients: Patients, before: Patients, sign: Array, margin: Array
) -> Stage:
    basis = place_knots(layout, patients.x, patients.used)
    evidence = randomisation.evidence_of(family, layout, basis, patients, before, sign, margin)
    return randomisation.stage_of(layout, evidence)


@quick_jit
def _p_value(words: Array, stage: Stage, fewest: Array, most: Array) -> tuple[Array, Array]:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return randomisation.p_value(key, stage, fewest, most, float)


_exceeds = quick_jit(Stage.exceeds)
