"""A look's data against the design, and against the look before."""

import numpy as np
import pandas as pd
import pytest

import fkjax
from fkjax.data.reader import Request, read_data
from fkjax.monitoring.plausibility import (
    allocation_cautions,
    assumed_values,
    cohort_cautions,
    study_cautions,
)
from fkjax.study.world import source_of
from fkjax.tables.table import read_table
from fkjax.trial.enrichment import Criterion
from tests.examples import MODEL, STUDY, trial

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
ASSUMED = assumed_values(source_of(STUDY)[0], STUDY.population.names)


def cautions(now, before=None, **design):
    model = fkjax.Model(**MODEL)
    now, before = (
        None
        if each is None
        else read_data(read_table(each), model, Request(outcome="y", treatment="arm")).data
        for each in (now, before)
    )
    found = [*allocation_cautions(now, before, STUDY.design.replace(**design))]
    found += study_cautions(now, model, ASSUMED, np.ones(len(now.x)))
    found += cohort_cautions(now, before, model, Criterion(len(before.x))) if before else []
    return " ".join(found)


def test_trials_that_follow_the_design_are_left_alone():
    remarks = [cautions(trial(seed=seed), trial(seed=seed)[:200]) for seed in range(100)]
    assert sum(map(bool, remarks)) <= 3  # of which 0.2 are expected


def test_departures_are_named(data):
    first, late = data[:270], data.index >= 270
    assert "allocation of 3:1 would hardly give" in cautions(data, allocation=3)
    assert "gained 30 treated and 0 control" in cautions(data.assign(arm=data["arm"] | late), first)
    for unit in (10, 0.1):
        assert "but the study assumed a median of 0.5" in cautions(data.assign(x=unit * data["x"]))
        for rows in (late, True):
            changed = data.assign(x=np.where(rows, unit * data["x"], data["x"]))
            assert "Among the new values, 'x' has a median" in cautions(changed, first)


@pytest.mark.slow
def test_a_trial_gains_sites_and_imputed_values_between_looks(tmp_path):
    site = {"distribution": "categorical", "levels": ["a", "b"]}
    other = {"distribution": "uniform", "lower": 0, "upper": 1}
    study = STUDY.replace(
        population={"biomarkers": STUDY.population.biomarkers | {"site": site, "w": other}},
        design={"looks": [200, 300], "test": "randomisation", "spending": [0, 0.05], "futility": 1},
        methods={
            "fk": {"splines": ["x", "w"], "factors": "site", "prognostic_only": ["site", "w"]}
        },
        data={"outcome": "y", "treatment": "arm", "impute_covariates": True},
    )
    data = trial().assign(
        site=[*"bcd"] * 90 + [*"aefghijk"] * 3 + [*"aaaaaa"], w=trial(seed=1)["x"]
    )
    data.loc[[*range(10), 280], "w"] = np.nan
    first = fkjax.interim(study, data[:200], method="fk", look=1, out=tmp_path / "1")
    assert first.decision.action == "enrich"
    shuffled = pd.concat([data[200:], data[:200]])
    fkjax.interim(study, shuffled, method="fk", look=2, previous=tmp_path / "1", out=tmp_path / "2")
    second = fkjax.load(tmp_path / "2")
    assert not any("absent" in note for note in second.notes)
    assert second.subspace().prevalence == pytest.approx(second.decision.prevalence)
    assert (second.n, second.decision.action) == (300, "efficacy")
