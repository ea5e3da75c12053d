"""A real trial's randomisation p-value: from all arrangements of the arms, or from very many."""

import itertools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from fkjax.model.basis import place_knots
from fkjax.model.patients import Patients, padded
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy import permutation
from fkjax.trial.efficacy.base import Tested
from fkjax.trial.efficacy.permutation import BLOCK, Stage
from fkjax.trial.inputs import Analyst

_LISTED = 100_000  # up to so many arrangements are all listed
_FIRST, _GROWTH = 100, 4  # the blocks of arrangements drawn at first, and the factor for more
_FIT_WORK, _FIRST_WORK, _MOST_WORK = 1e8, 1e9, 4e9  # limits on arrangements times patients


def single_look_p(key: Array, analyst: Analyst, patients: Patients) -> float:
    """Against the null that the treatment changes no one's outcome."""
    stage = real_stage(analyst, patients, patients.unseen, 0.0)
    most = _blocks(_FIT_WORK, stage, _FIRST)
    return float((listed_test(stage) or _sampled(key, stage, min(10, most), most, 0.0)).p_value)


def settled_test(key: Array, stage: Stage, needed: float) -> Tested:
    """Draw more and more arrangements while the p-value is near the one that is `needed`."""
    blocks = _blocks(_FIRST_WORK, stage, _FIRST)
    found = listed_test(stage) or _sampled(key, stage, blocks, blocks, needed)
    while not found.settled and (blocks := blocks * _GROWTH) <= _blocks(_MOST_WORK, stage, 2**15):
        found = _sampled(key, stage, blocks, blocks, needed)
    return found


def _blocks(work: float, stage: Stage, most: int) -> int:
    return int(np.clip(work / BLOCK / np.count_nonzero(stage.left), 2, most))


def real_stage(analyst: Analyst, now: Patients, before: Patients, margin: Any) -> Stage:
    """The patients are sorted, so that the order of the rows plays no part."""
    keys = jax.tree.leaves((now.arm, before.outcome, now.x, now.outcome, now.stratum))
    order = np.lexsort(np.column_stack(keys).T)
    order = order[now.used[order]]
    return _prepare(analyst, padded(now, order), padded(before, order), margin)


def listed_test(stage: Stage) -> Tested | None:
    """The p-value from every arrangement, or None if there are too many."""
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
    whole = np.pad(sums, ((0, 0), (0, -sums.shape[1] % BLOCK)))
    found = [_exceeds(stage, part) for part in np.hsplit(whole, whole.shape[1] // BLOCK)]
    count = sums.shape[1]
    return Tested(float(np.concatenate(found)[:count].mean()), arrangements=count)


def _sampled(key: Array, stage: Stage, fewest: int, most: int, needed: float) -> Tested:
    p, drawn = _p_value(key, stage, fewest, most)
    # The square root of a count has a standard error of at most a half.
    settled = not needed or abs(p**0.5 - needed**0.5) * drawn**0.5 > 2
    return Tested(float(p), arrangements=int(drawn), settled=bool(settled))


@on_host
def _prepare(analyst: Analyst, now: Patients, before: Patients, margin: Array) -> Stage:
    basis = place_knots(analyst.layout, now.x, now.used)
    scored = permutation.scored(analyst, basis, now, before, margin)
    return permutation.stage_of(analyst.layout, scored)


_p_value = on_host(permutation.p_value)
_exceeds = on_host(Stage.exceeds)
