"""The randomisation test at real looks."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.interim import look_of
from fkjax.analyses.posterior import fit_of
from fkjax.data.reader import Request, read_data
from fkjax.monitoring.match import match
from fkjax.study.files import study_text
from fkjax.tables.table import read_table
from tests.examples import RANDOMISED, STUDY, Z, binomial_error, fit, simulate, trial

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(missing values|Too close|was planned|previous look|has only|two values)"
)

PLAN = RANDOMISED.vary("cutoff", futility=1, enrichment=False)
DATA = trial(lambda x, z: 0.25 + 0 * x, seed=3)


def look(data, number=1, study=PLAN, method="cutoff", **options):
    return fkjax.interim(study, data, method=method, look=number, treated=1, **options)


def read(data, cutoffs=(), **options):
    model = fkjax.Model(cutoffs=dict(cutoffs))
    return read_data(read_table(data), model, Request(outcome="y", treatment="arm", **options))[0]


@pytest.fixture(scope="module")
def first():
    return look(DATA[:100])


@pytest.mark.slow
def test_replayed_trials_get_the_simulators_decisions():
    design = {"spending": "pocock", "accrual_rate": 10, "outcome_delay": 2, "dropout": 0.1}
    study = RANDOMISED.vary("cutoff", futility=1, **design)
    run, seen = simulate(study, methods="cutoff", scenarios="step", trials=1), set()
    for number in range(8):
        replayed, real = fkjax.replay(run, scenario="step", method="cutoff", trial=number), None
        for index, simulated in replayed.looks.iterrows():
            shuffled = replayed.data(index).sample(frac=1, random_state=0)
            real = fkjax.interim(study, shuffled, method="cutoff", look=index, previous=real)
            p, decision = real.p_value, real.decision
            assert abs(simulated["p_value"] - p) < Z * binomial_error(p, 1024) + 2 / 1024
            assert simulated["boundary"] == decision.boundary
            if (simulated["action"] == "efficacy") != (decision.action == "efficacy"):
                assert abs(decision.z - decision.boundary) < 0.3  # three Monte Carlo errors
            seen.add((index > 1, decision.action))
    assert {(False, "enrich"), (True, "efficacy")} <= seen


def test_only_the_new_patients_are_permuted(tmp_path):
    """Without biomarkers or outliers, the statistic ranks arrangements as their treated sums do."""
    data = pd.DataFrame({"y": np.linspace(0, 1, 26), "arm": 0, "site": np.arange(26) % 2})
    data.loc[[2, 5, 7, 9, 10, 11, 14, 17, 20, 22, 23, 25], "arm"] = 1
    study = RANDOMISED.vary("all", looks=[12, 26], futility=1)

    def listed(new):
        arms = [new["y"][new["arm"] == code] for code in (1, 0)]
        total = lambda treated, control: treated.sum()  # noqa: E731
        return stats.permutation_test(arms, total, n_resamples=np.inf, alternative="greater")

    one = look(data[:12], 1, study, "all", out=tmp_path)
    two = look(data[::-1], 2, study, "all", previous=tmp_path)
    p = [listed(data[:12]).pvalue, listed(data[12:]).pvalue]
    assert [one.p_value, two.p_value] == pytest.approx(p)
    assert two.decision.z == pytest.approx(np.sqrt([12 / 26, 14 / 26]) @ stats.norm.isf(p))
    assert (two.decision.arrangements, two.decision.error_spent) == (3003, pytest.approx(0.05))
    assert two.decide(two.design, 2) == two.decision

    within = look(data, 2, study, "all", previous=tmp_path, strata="site")
    sums = np.add.outer(*(listed(rows).null_distribution for _, rows in data[12:].groupby("site")))
    assert within.p_value == pytest.approx(np.mean(sums >= data[12:].eval("y * arm").sum() - 1e-9))


def test_row_order_and_corrections_leave_the_new_patients_the_same(first):
    second = look(DATA[:200], 2, previous=first)
    assert look(DATA[:200][::-1], 2, previous=first).p_value == second.p_value
    corrected = DATA[:200].copy()
    corrected.loc[3, "y"] += 1
    corrected.loc[4, "x"] /= 2
    corrected.loc[5, "arm"] = 1 - corrected.loc[5, "arm"]
    data = fit_of(look(corrected.drop(6), 2, previous=first)).data
    assert match(fit_of(first).data, data).tolist() == [*range(6), -1, *range(6, 99)]


def test_a_patient_who_returns_is_not_new(first, tmp_path):
    look(DATA[:200].drop(6), 2, previous=first, out=tmp_path)
    stages = look_of(look(DATA, 3, previous=tmp_path)).stages
    assert np.isfinite(stages.follow_up[1]).tolist() == [True] * 200 + [False] * 100


def test_tied_patients_are_told_apart_by_stratum_or_identifier():
    data = DATA.assign(y=DATA["y"] > 1, id=range(300)).sort_values("z")
    old = (data["id"] < 150).to_numpy()
    seen = np.isin(range(300), match(read(data[old], strata=("z",)), read(data, strata=("z",))))
    counts = [data[each].groupby(["z", "arm", "y"]).size() for each in (seen, old)]
    assert counts[0].equals(counts[1])
    corrected = data.assign(y=data["y"] ^ (data["id"] < 9))
    places = match(read(data[old], id="id", salt="01"), read(corrected, id="id", salt="01"))
    assert np.array_equal(places, np.flatnonzero(old))


def test_a_margin_on_tied_outcomes_keeps_the_arms_out_of_the_scores():
    arm, y = np.arange(400) % 2, np.ones(400)
    y[:20:2], y[1:61:2] = 0, 0  # 5% and 15% fail, so the effect is the margin
    study = RANDOMISED.vary("all", looks=[400], efficacy_margin=-0.1)
    assert 0.4 < look(pd.DataFrame({"arm": arm, "y": y}), 1, study, "all").p_value < 0.6


@pytest.mark.parametrize(
    ("data", "study", "message"),
    [
        (DATA[:200].round(2), PLAN, "100 of the 100 patients of the previous look cannot be found"),
        (DATA[:200].assign(y=DATA["y"][:99], due=DATA.index[:200] < 99), PLAN, "no outcome is new"),
        (DATA[:200], PLAN.vary("cutoff", spending="pocock"), "cannot change"),
        (DATA[:200], PLAN.vary("cutoff", looks=[100, 250, 400]), "set stage_weights"),
        (DATA[:200].assign(arm=1 - DATA["arm"]), PLAN, "have another arm now"),
        (DATA[:200].assign(y=10 * DATA["y"]), PLAN, "have another outcome now"),
        (DATA[:200], STUDY, "keeps the test"),
    ],
)
def test_what_would_break_the_level_is_refused(first, data, study, message):
    with pytest.raises(InputError, match=message):
        look(data, 2, study, previous=first)


def test_a_later_look_needs_the_one_before(first):
    with pytest.raises(InputError, match="whose outcomes are new"):
        look(DATA[:200], 2)
    with pytest.raises(InputError, match="needs the looks before it"):
        first.decide(first.design, 2)
    resized = PLAN.vary("cutoff", looks=[100, 250, 400], stage_weights=[1, 1, 1])
    assert look(DATA[:250], 2, resized, previous=first).decision.error_spent == pytest.approx(
        2 * stats.norm.sf(stats.norm.isf(0.025) / np.sqrt(2 / 3))
    )


@pytest.mark.slow
def test_strata_undo_a_difference_that_allocation_made():
    rng, site = np.random.default_rng(0), np.repeat(["a", "b"], 150)
    arm = (rng.random(300) < np.where(site == "a", 0.8, 0.2)).astype(int)
    data = trial(lambda x, z: 0 * x).assign(site=site, arm=arm)
    data["y"] += 2 * (site == "a")
    assert fit(data).p_value < 1e-3 < fit(data, strata="site").p_value
    with pytest.raises(InputError, match="index 7: the stratum is missing"):
        fit(data.assign(site=data["site"].drop(7)), strata="site")
    with pytest.raises(InputError, match="'arm' cannot be a stratum"):
        fit(data, strata="arm")
    with pytest.warns(FkjaxWarning, match="300 of the 300 patients"):
        assert fit(data.assign(id=range(300)), strata="id").p_value == 1


def test_the_command_and_its_report(command, tmp_path):
    lower = PLAN.replace(outcome=PLAN.outcome.replace(lower_is_better=True))
    (tmp_path / "plan.toml").write_text(study_text(lower))
    step = trial(n=100)
    step.assign(y=-step["y"]).to_csv(tmp_path / "data.csv", index=False)
    options = "--method", "cutoff", "--look", 1, "--treated", 1, "--stratum", "z", "--out", "one"
    status, output, _ = command("interim", "plan.toml", "data.csv", *options, "--json")
    found, mirror = json.loads(output), look(step, strata=["z"]).decision
    assert (status, found["p_value"]) == (0, pytest.approx(mirror.p_value, rel=0.5))
    assert found["z"] == pytest.approx(stats.norm.isf(found["p_value"]))
    assert found["boundary"] == pytest.approx(stats.norm.isf(found["error_spent"]))
    assert found["delta_adjusted_lower"] < found["delta"] < found["delta_adjusted"] < 0
    assert found["delta_adjusted"] == pytest.approx(-mirror.delta_adjusted, abs=0.02)
    assert fkjax.load("one").to_dict() == found
    report = (tmp_path / "one" / "report.html").read_text(encoding="utf-8")
    assert report.index("adjusted for its selection") < report.index("with no adjustment")
    assert "A rejection means" in report


def test_a_fit_keeps_its_p_value_when_pruned_or_saved(tmp_path):
    posterior = fit(DATA, strata="z")
    assert "assumes a single look" in posterior.summary()
    assert posterior.refit_pruned(0.05).p_value == posterior.p_value
    with pytest.raises(InputError, match="the arms chose this pruned model"):
        posterior.refit_pruned(0.05).decide(PLAN.design)
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).to_dict() == posterior.to_dict()


def test_deciding_on_a_fit_permutes_within_the_designs_strata():
    data = trial(lambda x, z: 0 * x)
    data["arm"] = (np.random.default_rng(1).random(300) < np.where(data["z"] == "F", 0.8, 0.2)) * 1
    design = PLAN.design.replace(looks=[300], futility=1, block_size=4, strata="z")
    with pytest.warns(FkjaxWarning):
        plain, within = fit(data, despite_doubts="z is a stratum."), fit(data, strata="z")
    assert plain.decide(design) == within.decide(design.replace(strata=()))
    assert plain.decide(design).p_value != plain.decide(design.replace(strata=())).p_value
    with pytest.raises(InputError, match=r"Fit again with strata=\['site'\]"):
        plain.decide(design.replace(strata="site"))


@pytest.mark.parametrize("test", ["posterior", "randomisation"])
@pytest.mark.slow
def test_a_pruned_look_remembers_the_looks_before_it(test, tmp_path):
    unstopped = {"efficacy": 1} if test == "posterior" else {"spending": [0, 0, 0.05]}
    study, data = STUDY.vary("bma", test=test, **unstopped), trial(n=700, sd=0.3)
    one = look(data[:100], 1, study, "bma")
    entered = data[100:][fkjax.screen(one, data[100:])["eligible"]][:100]
    two = look(pd.concat([data[:100], entered]), 2, study, "bma", previous=one)
    pruned = two.refit_pruned(0.5)
    pruned.save(tmp_path)
    population = np.mean(data["x"][:100] > 0.5)  # whereas the sample has over 0.7
    for each in (pruned, fkjax.load(tmp_path)):
        assert each.p_value == two.p_value
        assert "a single look" not in each.summary() + each.to_dict()["p_value_assumes"]
        assert each.subspace().prevalence == pytest.approx(population, abs=0.08)
        assert each.decide(STUDY.design, 2).prevalence == pytest.approx(each.subspace().prevalence)
    assert pruned.subspace().contains().mean() > population + 0.15
