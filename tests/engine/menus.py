"""Reference designs for the subgroups test, and ways to try its level."""

from unittest import mock

import jax.numpy as jnp
import numpy as np

import fkjax
from fkjax.runs.claims import claim_columns
from fkjax.study.spec import design_of
from fkjax.study.world import World
from fkjax.trial.decision import Action
from fkjax.trial.efficacy.certification import Certification
from fkjax.trial.efficacy.overlaps import expected_overlaps
from tests.engine.quick_posterior import cell_of, quick_trials


def two_subgroups(enrichment, sd=1):
    """Everyone, and the 40% in `s`. The trial grows with the `sd`, to hold the same information."""
    effects = {"none": "0", "s alone": "0.4 * s", "s most": "0.2 + 0.2 * s", "equal": "0.3"}
    looks = [200 * sd**2, 400 * sd**2]
    design = {"looks": looks, "test": "subgroups", "subgroups": ["s"], "type1": 0.025}
    design |= {"margin": 0.2, "alpha": 0.8} if enrichment else {}  # so eager as to keep the better
    return fkjax.Study(
        population={"biomarkers": {"s": {"distribution": "bernoulli", "probability": 0.4}}},
        outcome={"sd": sd},
        design={"futility": 1, "alpha": 0.2, "enrichment": enrichment} | design,
        scenarios={name: {"effect": effect} for name, effect in effects.items()},
        methods={"cutoff": {"method": "cutoff", "binaries": ["s"]}},
    )


def pdl1():
    """A third of the patients are at 0, and the rest uniform on 1 to 100."""
    values = np.append(np.zeros(1000), np.linspace(1, 100, 2000))
    design = {"looks": [280, 700], "patients": 850, "accrual_rate": 35, "dropout_rate": 0.004}
    design |= {"test": "subgroups", "subgroups": [f"pdl1 >= {x}" for x in (1, 10, 25, 50, 75)]}
    effects = {"from 50": "log(0.6) * (pdl1 >= 50)", "everyone": "log(0.75)"}
    return fkjax.Study(
        population={"pilot": {"data": {"pdl1": values}, "continuous": ["pdl1"]}},
        outcome={"family": "survival", "median": 6},
        design=design | {"type1": 0.025, "alpha": 0.2},
        scenarios={name: {"effect": effect} for name, effect in effects.items()},
        methods={"fk": {"method": "fk", "splines": ["pdl1"]}},
    )


def at_the_margin(family, level=0.025):
    """Everyone is worse off by just the margin of non-inferiority. Most trials enrich."""
    outcome, effect, margin, design = {
        "gaussian": ({"sd": 1, "baseline": "x"}, "-0.3", -0.3, {}),
        "binary": (
            {"baseline": "logit(0.6 + 0.3 * x)"},
            "logit(0.5 + 0.3 * x) - logit(0.6 + 0.3 * x)",
            -0.1,
            {},
        ),
        "survival": (
            {"median": 12, "baseline": "2 * x - 1"},
            "0.262",
            -0.262,
            {"looks": [150, 330], "patients": 500, "accrual_rate": 15},
        ),
    }[family]
    shared = {"looks": [250, 500], "type1": level, "futility": 1, "alpha": 0.4}
    shared |= {"efficacy_margin": margin, "subgroups": ["x > 0.3", "x > 0.6", "x < 0.6"]}
    return fkjax.Study(
        population={"biomarkers": {"x": {"distribution": "uniform", "lower": 0, "upper": 1}}},
        outcome={"family": family, "lower_is_better": family == "survival"} | outcome,
        design=shared | design,
        scenarios={"null": {"effect": effect}, "same": {"effect": "0"}},
        methods={"cutoff": {"cutoffs": {"x": 0.6}}},
    )


def plain(study, scenario, method, trials, first=0):
    """For each trial: whether it has a false claim, sound bounds, any claim, and enrichment."""
    record = quick_trials(study, scenario, method, trials, first)
    columns = claim_columns(World(study), cell_of(scenario, method), record)
    found = {name: columns[name] for name in ("familywise_error", "bounds_hold")}
    found["certifies"] = columns["claim"] != ""
    return found | {"enriched": np.any(record["action"] == Action.ENRICH, axis=1)}


class Greedy(Certification):
    """Enriches to whichever subgroup is nearest to its boundary, whatever the posterior says."""

    @staticmethod
    def offer(rules, menu, tested, patients):
        offer = Certification.offer(rules, menu, tested, patients)
        lead = tested.carried["z"] - jnp.minimum(menu.boundaries, 8)
        return offer._replace(open=jnp.arange(len(lead)) == jnp.argmax(lead - 99 * ~offer.open))


def greedy(study, scenario, method, trials):
    eager = study.vary(method, alpha=0.5, min_prevalence=0)
    planned = World(study).test(method)
    with under(Greedy(design_of(eager, method), planned.menu, planned.subgroups)):
        return plain(eager, scenario, method, trials)


def moved(study, scenario, method, trials, groups=10):
    """The plan's subgroups hold most patients, and the real ones far fewer, so they overlap less.

    Each group of trials has the boundaries that `interim` would take from its own first cohort.
    """
    world, found, size = World(study), [], -(-trials // groups // 128) * 128
    shrunk = {name: {"distribution": "exponential", "mean": 0.0} for name in world.names}
    for name, values in zip(world.names, world.outside.T, strict=True):
        shrunk[name]["mean"] = float(np.quantile(values, 0.15))
    real = World(study.replace(population={"biomarkers": shrunk}))
    for group in range(groups):
        test, rows = world.test(method), np.random.default_rng(group).integers(10_000, size=120)
        together = expected_overlaps(test.members(real.own(method)[rows]), np.ones(len(rows)))
        test = test.raised(range(len(test.design.looks)), lambda _, found=together: found)
        with under(test):
            found.append(plain(real.study, scenario, method, size, group * size))
    with under(world.test(method)):
        unraised = plain(real.study, scenario, method, trials)["familywise_error"]
    whole = {name: np.concatenate([each[name] for each in found])[:trials] for name in found[0]}
    return whole | {"error with the planned boundaries": unraised}


def under(test):
    return mock.patch.multiple(World, test=lambda *_: test, test_in=lambda *_: test)
