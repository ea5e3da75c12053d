"""What normal theory says of a design that never enriches: a size to start from, and the effects
that would just reach its boundaries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from fkjax.model.words import EVERYONE
from fkjax.study.variances import unexplained
from fkjax.study.world import World
from fkjax.trial.design import MAX_PATIENTS, treated_share

_DRAWN = 200  # truths, of a scenario that draws them
_FINDING = 0.6  # on z: about what it costs a test with no menu to find those who benefit


class Start(NamedTuple):
    size: float  # of the last look; infinite if none would do
    subgroup: str  # in which the first scenario is most easily shown


def starting_size(world: World, method: str, scenarios: Sequence[str], power: float) -> Start:
    """At which the last look alone has this mean power, in each scenario's best subgroup."""
    test, sizes, powers, best = world.test(method), np.geomspace(10, MAX_PATIENTS, 4000), [], []
    testing = test.critical_values[np.isfinite(test.critical_values).any(axis=1)]
    if not len(testing):
        return Start(np.inf, "")
    for scenario in scenarios:
        known, members, limits = world.known(scenario), world.members(method), testing[-1]
        names = test.names or (EVERYONE,)
        if not test.names and world.model(method).predictive_biomarkers and known.benefit.max() > 0:
            names, members = (*names, "those who benefit"), np.vstack([members, known.benefit > 0])
            limits = np.append(limits, limits + _FINDING)
        truths: list[Any] = [known]
        if (drawn := world.parameters(scenario, _DRAWN)) is not None:
            truths = [world.evaluate(scenario, world.outside, drawn=own) for own in drawn]
        inside, true_means = members.T * 1.0, world.family.contrast.true_means
        benefits = world.sign * np.array([true_means(each[0], each[1], inside) for each in truths])
        means = benefits - _margins(world, method, scenario, members)
        drifts = means * np.sqrt(_information(world, method, scenario, members, known.effect))
        z = (np.max(np.sqrt(sizes)[:, None] * each - limits, axis=1) for each in drifts)
        powers.append(sum(map(scipy.special.ndtr, z)) / len(drifts))
        best.append(names[np.argmax(drifts.mean(axis=0) / (limits + 1))])
    enough = sizes[np.mean(powers, axis=0) >= power]
    return Start(np.ceil(enough[0]) if len(enough) else np.inf, best[0])


def boundary_benefits(world: World, method: str) -> np.ndarray:
    """By look and subgroup, if every stage showed the same. The noise is the first scenario's."""
    test, scenario = world.test(method), next(iter(world.study.scenarios))
    members = world.members(method)
    units = _information(world, method, scenario, members, np.zeros(len(world.outside)))
    stages = np.diff(test.design.looks, prepend=0)
    reach = np.cumsum(np.sqrt(test.increments * stages)) / np.sqrt(test.information)
    return np.asarray(
        _margins(world, method, scenario, members)
        + test.critical_values / np.outer(reach, np.sqrt(units))
    )


def _margins(world: World, method: str, scenario: str, members: np.ndarray) -> np.ndarray:
    """The efficacy margin, on the scale of a claim."""
    baseline, margin = world.known(scenario).baseline, world.design(method).efficacy_margin
    if world.test(method).is_on_claims_scale(margin):
        return np.full(len(members), margin)
    effect = np.full(len(baseline), world.sign * margin)
    return np.asarray(
        world.sign * world.family.contrast.true_means(baseline, effect, members.T * 1.0)
    )


def _information(
    world: World, method: str, scenario: str, members: np.ndarray, effect: np.ndarray
) -> np.ndarray:
    """About each group's benefit, in one of the trial's patients or events."""
    known, design = world.known(scenario), world.design(method)
    squares = unexplained(known, world.own(method), world.pilot_outcomes)
    variances = [
        np.mean(world.family.contrast.variance(known.baseline[own], effect[own], squares[own]))
        for own in members
    ]
    treated, lost = treated_share(design), design.dropout / (1 + world.family.generator.shortens)
    return np.asarray(members.mean(axis=1) * (1 - lost) * treated * (1 - treated) / variances)
