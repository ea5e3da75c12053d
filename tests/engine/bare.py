"""Trials with the subgroups test alone and no posterior, on which its level does not rest.

The patients are drawn here and not by the simulator, so they can also have what a study cannot
state: strata with their own allocations, losses that follow a biomarker, and events seen at visits.
"""

import itertools
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import fkjax
from fkjax.families.family import family_named
from fkjax.model.basis import place_knots
from fkjax.model.patients import Patients, Times
from fkjax.model.spec import settled
from fkjax.runtime.compiler import program
from fkjax.trial.design import efficacy_test, planned_test
from fkjax.trial.efficacy import base
from fkjax.trial.efficacy.menu import Candidates
from fkjax.trial.efficacy.overlaps import expected_overlaps, observed_overlaps
from fkjax.trial.inputs import Analyst, Snapshot
from fkjax.trial.look import Plan

POPULATION, BATCH, MOST_LOOKS = 8192, 250, 3
MENUS = {
    "everyone": ["everyone"],
    "nested": [f"x >= {cut}" for cut in (-0.84, -0.25, 0.25, 0.84)],
    "upper half": [f"x >= {cut}" for cut in (-1.28, -0.84, -0.52, -0.25, 0)],
    "built": [],
}
NOISES = {
    "normal": stats.norm(),
    "student-t": stats.t(4),
    "gamma": stats.gamma(4),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(1),
    "two values": stats.bernoulli(0.5),
    "small counts": stats.poisson(0.5),
}


class Setting(NamedTuple):
    """The menu cuts `x`, and `w` is prognostic only. Both are normal. Effects are benefits."""

    family: str = "gaussian"
    patients: int = 600
    menu: str = "nested"
    looks: int = 1
    enriches: bool = False  # to whichever subgroup is nearest to its boundary
    level: float = 0.025
    effect: float = 0.0
    above: float = -np.inf  # the `x` from which there is that effect
    intercept: float = 0.0
    x: float = 0.0  # its slope in the baseline
    w: float = 0.0
    step: float = 0.0  # in the baseline, where `x` is within 0.5 of 0
    treated: tuple = (1 / 2, 1 / 2)  # the shares, in the first half of the sites and in the second
    block: int = 0  # or a coin
    sites: int = 1  # the strata
    by_x: bool = False  # whether they are also split where x = 0.25
    in_model: bool = False  # whether the site is a factor as well
    apart: float = 0.0  # the SD of the sites' baselines
    noise: str = "normal"
    sds: tuple = (1.0, 1.0)  # of the controls and the treated; negative turns the skew
    fanning: float = 0.0  # the slope of the log SD in x
    lost: tuple = (0.0, 0.0)  # by arm: about this share, and the more the higher their prognosis
    events: float = 0.66  # for times, the share who have one by the last look
    visits: float = 0.0  # if events are seen only at visits, how many mean times apart


class Population:
    def __init__(self, setting):
        s, rng = setting, np.random.default_rng(0)
        grid = (np.arange(POPULATION) + 0.5) / POPULATION
        x, w = special.ndtri(grid), rng.permutation(special.ndtri(grid))
        site = rng.permutation(np.arange(POPULATION) % s.sites)
        self.x = np.column_stack([x, w, site])[:, : 2 + s.in_model]
        self.stratum = 2 * site + s.by_x * (x >= 0.25)
        self.treated = np.array(s.treated)[2 * site // s.sites]
        self.prognosis = s.x * x + s.w * w + s.step * (abs(x) < 0.5)
        self.baseline = s.intercept + self.prognosis + s.apart * standardised(site)
        self.effect, self.sd = s.effect * (x > s.above), np.exp(s.fanning * x)
        self.benefit, self.variance = self.effect, self.sd**2
        if s.family == "binary":
            risks = special.expit([self.baseline, self.baseline + self.effect])
            self.benefit, self.variance = risks[1] - risks[0], np.sum(risks * (1 - risks), axis=0)
        if s.family == "survival":
            exposures = np.geomspace(0.01, 100, 200)[:, None]
            chances = -np.expm1(-exposures * np.exp(self.baseline - self.effect / 2))
            self.variance = chances[np.searchsorted(chances.mean(axis=1), s.events)]


def standardised(values):
    return (values - values.mean()) / (values.std() or 1)


def run(setting, trials, seed=0):
    """For each trial: whether any bound was too high, and whether any was above 0."""
    plan, rng = planned(setting), np.random.default_rng(seed)
    with jax.enable_x64(True):
        found = [batch(setting, *plan, rng) for _ in range(0, trials, BATCH)]
    return np.concatenate(found, axis=1)[:, :trials]


def raised(s, trials):
    """For each look, the share of trials in which `interim` would raise the boundaries."""
    (population, _, _, analyst, test), rng = planned(s), np.random.default_rng(0)
    who = rng.integers(POPULATION, size=(trials, 512))
    arm, found = randomised(s, population, who, rng.random(who.shape)), []
    for look, size in enumerate(test.design.looks):
        chances = rng.random((2, *who.shape))
        outcome, used, _ = SEEN[s.family](s, population, who, arm, *chances, size)
        for own in enumerate(used):
            patients = Patients(population.x[who], arm, outcome, used).take(own)
            together = observed_overlaps(analyst, test.subgroups, patients)
            found.append(test.raised([look], lambda _, seen=together: seen) is not test)
    return np.reshape(found, (-1, trials)).mean(axis=1)


def planned(s):
    population, sizes = Population(s), s.patients * (s.events if s.family == "survival" else 1)
    extra = {"factors": ["site"], "prognostic_only": ["w", "site"]} if s.in_model else {}
    model = fkjax.Model(method="fk", splines=["x", "w"], **{"prognostic_only": ["w"]} | extra)
    levels = {"site": tuple(map(str, range(s.sites)))} if s.in_model else {}
    model, looks = settled(model, levels), np.linspace(0, sizes, s.looks + 1)[1:].astype(int)
    design = fkjax.Design(looks=looks, test="subgroups", type1=s.level, subgroups=MENUS[s.menu])

    def overlaps(test):
        return expected_overlaps(test.members(population.x), population.variance)

    test = planned_test(
        efficacy_test(design), lambda: Candidates(model, population.x, levels, overlaps)
    )
    members = test.members(population.x)
    truths = members @ population.benefit / members.sum(axis=1)
    if s.family == "survival":  # where the ratio varies, the test's average of it is another
        varies = np.any(members & (abs(population.benefit - truths[:, None]) > 1e-9), axis=1)
        truths[varies] = np.inf
    analyst = Analyst.of(family_named(s.family), model, -1.0 if s.family == "survival" else 1.0)
    return population, members, truths, analyst, test


def batch(s, population, members, truths, analyst, test, rng):
    shape = BATCH, max(256, 1 << (s.patients - 1).bit_length())
    places, rosters = np.arange(shape[1]), np.argsort(~members, axis=1, kind="stable")
    picks, lots, noise, losses = rng.random((4, *shape))
    who, enrolled, group = np.zeros(shape, int), np.zeros((BATCH, 1), int), np.zeros(BATCH, int)
    stages = np.zeros((BATCH, MOST_LOOKS, len(members), analyst.family.contrast.figures))
    before, found = None, np.zeros((2, BATCH), bool)
    for look, size in enumerate(test.design.looks):
        drawn = rosters[group[:, None], (picks * members.sum(axis=1)[group, None]).astype(int)]
        who = np.where(places < enrolled, who, drawn)
        arm = randomised(s, population, who, lots)
        outcome, used, enrolled = SEEN[s.family](s, population, who, arm, noise, losses, size)
        strata = population.stratum[who] if s.sites > 1 or s.by_x else None
        now = Patients(population.x[who], arm, outcome, used, strata)
        before = (before or now.unseen)._replace(x=now.x, arm=arm, stratum=strata)

        plan = Plan.of(analyst, test, look).stage
        weights = np.pad(plan.menu.stage_weights, (0, MOST_LOOKS - s.looks))  # one shape for all
        plan = plan._replace(menu=plan.menu._replace(stage_weights=weights))
        tested = jax.device_get(_step(type(test).step)(plan, stages, now, before, group))
        found |= np.any(
            tested["bound"] > np.array([truths, np.zeros(len(truths))])[:, None], axis=2
        )
        if s.enriches:
            lead = tested["z"] - np.minimum(plan.menu.boundaries, 8)
            group = np.argmax(np.where(test.menu.inside[group], lead, -np.inf), axis=1)
        stages, before = tested["stages"], now
    return found


@cache
def _step(step):
    def one(plan, own):
        stages, now, before, group = own
        past = base.Tested(carried={"stages": stages})
        basis = place_knots(plan.analyst.layout, now.x, now.used)
        patients = Snapshot(now, before, None, subgroup=group)
        return step(plan, base.StageData(None, past, patients, basis)).carried

    return program(lambda plan, *own: jax.lax.map(partial(one, plan), own))


def randomised(s, population, who, lots):
    """By a coin, or by blocks within the strata. A block's order is its first patient's lot."""
    if s.block:
        order = np.argsort(population.stratum[who].astype(np.int16), axis=1, kind="stable")
        strata, places = (
            np.take_along_axis(population.stratum[who], order, 1),
            np.arange(len(who.T)),
        )
        opens = np.maximum.accumulate((np.diff(strata, prepend=-1) != 0) * places, axis=1)
        rank, orders = (
            (places - opens) % s.block,
            np.array([*itertools.permutations(range(s.block))]),
        )
        first = np.take_along_axis(lots, np.take_along_axis(order, places - rank, 1), 1)
        lots = np.empty_like(lots)
        np.put_along_axis(lots, order, (orders[(first * len(orders)).astype(int), rank] + 0.5), 1)
        lots /= s.block
    return (lots < population.treated[who]) * 1.0


def _of_outcomes(s, population, who, arm, noise, losses, size):
    predictor = population.baseline[who] + arm * population.effect[who]
    if s.family == "binary":
        outcome = (noise < special.expit(predictor)) * 1.0
    else:
        spread = np.array(s.sds)[arm.astype(int)] * population.sd[who]
        outcome = predictor + spread * _quantiles(s.noise)[(noise * 2**18).astype(int)]
    used = np.broadcast_to(np.arange(len(who.T)) < size, who.shape)
    return outcome, used & (losses >= _loss(s, population, who, arm)), np.full((BATCH, 1), size)


def _of_times(s, population, who, arm, noise, losses, size):
    """The controls' mean time is about 1, and enrolment takes twice as long."""
    time = -np.log(noise) * np.exp(arm * population.effect[who] - population.baseline[who])
    time = np.ceil(time / s.visits) * s.visits if s.visits else time
    lost = -np.log(losses) / np.maximum(1.4 * _loss(s, population, who, arm), 1e-9)
    places = np.arange(len(who.T))
    entry = np.where(places < s.patients, 2 * places / s.patients, np.inf)
    dates = np.sort(np.where(time <= lost, entry + time, np.inf), axis=1)
    date = np.minimum(dates[:, size - 1 : size], 100)
    used, event = entry < date, (time <= lost) & (entry + time <= date)
    followed = np.where(used, np.minimum(lost, date - entry), 0)
    followed = np.floor(followed / s.visits) * s.visits if s.visits else followed
    return Times(np.where(event, time, followed), event), used, used.sum(axis=1, keepdims=True)


SEEN = {"gaussian": _of_outcomes, "binary": _of_outcomes, "survival": _of_times}


def _loss(s, population, who, arm):
    more = special.expit(3 * standardised(population.prognosis) - 3)
    return np.array(s.lost)[arm.astype(int)] * (more / more.mean())[who]


@cache
def _quantiles(noise):
    values = NOISES[noise].ppf((np.arange(2**18) + 0.5) / 2**18)
    return standardised(values)


LOGIT = special.logit
NULLS = {
    "blocks within 60 sites of 10": Setting(sites=60, block=4, in_model=True, effect=1),
    "strata at 1:1 and 2:1": Setting(sites=2, apart=0.25, treated=(1 / 2, 2 / 3), block=6),
    "missing by arm and a covariate": Setting(w=1, lost=(0.2, 0.1)),
    "responses of 5% and 80%": Setting(
        "binary", 300, "built", intercept=LOGIT(0.05), effect=LOGIT(0.8) - LOGIT(0.05)
    ),
    "exponential noise, SDs of 1 and 2": Setting(
        patients=150, menu="built", noise="exponential", sds=(2, 1)
    ),
    "lognormal noise, SDs of 9 and 6": Setting(
        patients=500, menu="built", noise="lognormal", sds=(9, 6)
    ),
    "an SD that varies with the marker": Setting(menu="upper half", fanning=-0.7),
    "times with a prognostic marker": Setting("survival", 500, x=0.7),
    "the same, censored by arm and marker": Setting("survival", 500, x=0.7, lost=(0.07, 0.15)),
}
RARE = Setting("binary", treated=(2 / 3, 2 / 3))
POWERS = {
    "a baseline that explains nothing": Setting(patients=150, effect=0.5),
    "half of the variance": Setting(patients=150, effect=0.5, w=1),
    "80% of it": Setting(patients=150, effect=0.5, w=2),
    "blocks within strata 1 SD apart": Setting(effect=0.25, sites=2, apart=0.5, block=4),
    "a hazard ratio of 0.72, with prognosis": Setting("survival", 500, effect=0.3285, x=0.7),
    "the same ratio, seen at visits": Setting("survival", 500, effect=0.3285, visits=0.25),
    "under 2:1, a bad event falls from 10% to 4%": RARE._replace(
        intercept=LOGIT(0.9), effect=LOGIT(0.96) - LOGIT(0.9)
    ),
    "under 2:1, a good one rises from 4% to 10%": RARE._replace(
        intercept=LOGIT(0.04), effect=LOGIT(0.1) - LOGIT(0.04)
    ),
}
