"""However a trial's rows are laid out, they give the same patients."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies

import fkjax
from fkjax import InputError
from fkjax.data.reader import Request, checked_data
from fkjax.study.world import World
from fkjax.tables.options import Selection
from fkjax.tables.patients import read_patients
from fkjax.tables.sentinels import sentinels

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
MODEL = fkjax.Model(splines=["x"], binaries=["z"], factors=["site"])
seeds = strategies.integers(0, 2**32)
quick = settings(max_examples=15)


def cohort(seed=0, n=60):
    rng = np.random.default_rng(seed)
    columns = {
        "id": [f"P{i:03}" for i in range(n)],
        "arm": rng.permutation(np.arange(n) % 2),
        "x": rng.random(n),
        "z": rng.permutation(np.resize(["F", "M"], n)),
        "site": rng.permutation(np.resize(["east", "north", "west"], n)),
        "y": rng.normal(size=n),
    }
    return pd.DataFrame(columns)


def read(source, model=MODEL, impute=False, arms=(), **selection):
    labels = dict(zip(("treated", "control"), arms, strict=False))
    request = Request(outcome="y", treatment="arm", impute_covariates=impute, **labels, **selection)
    return checked_data(read_patients(source, request, request.names(model)), model, request)


def patients(data):
    rows = np.column_stack([data.outcome, data.arm, data.x])
    return rows[np.lexsort(rows.T)].tolist()


def with_visits(frame, seed=0, visits=("week 2", "week 4")):
    rng = np.random.default_rng(seed)
    others = [frame.assign(visit=visit, y=rng.normal(size=len(frame))) for visit in visits]
    return pd.concat([frame.assign(visit="last"), *others]).sample(frac=1, random_state=rng)


@quick
@given(seeds)
def test_shuffling_and_splitting_rows_changes_nothing(seed):
    rng, frame = np.random.default_rng(seed), cohort(seed)
    holds = rng.random((3, *frame.shape)) < 0.4
    holds[0] |= ~holds.any(axis=0)
    parts = [frame.where(each).assign(id=frame["id"], event=k) for k, each in enumerate(holds)]
    split = pd.concat(parts).sample(frac=1, random_state=rng)
    assert patients(read(split, id="id")) == patients(read(frame))
    assert patients(read(frame.sample(frac=1, random_state=rng))) == patients(read(frame))


@quick
@given(seeds)
def test_adding_visits_and_choosing_one_changes_nothing(seed):
    frame = cohort(seed)
    long = with_visits(frame, seed).astype({"x": object})
    long.loc[long["visit"] == "week 2", "x"] = "#DIV/0!"
    for id in ((), "id"):
        assert patients(read(long, where={"visit": "LAST"}, id=id)) == patients(read(frame))
    with pytest.raises(InputError, match=r"several rows for a patient.*'visit'"):
        read(with_visits(frame, seed))


@quick
@given(seeds)
def test_joining_a_baseline_file_changes_nothing(seed):
    frame = cohort(seed)
    baseline = frame.drop(columns="y").sample(frac=1, random_state=seed % 1000)
    found = read(
        with_visits(frame[["id", "y", "z"]]), id="id", join=baseline, where={"visit": "last"}
    )
    assert patients(found) == patients(read(frame))


@quick
@given(seeds)
def test_numbers_that_restart_and_a_bootstraps_copies_are_patients(seed):
    frame = cohort(seed)
    restarting = frame.assign(id=frame.groupby("site").cumcount())
    unnamed = fkjax.Model(splines=["x"])
    assert not read(restarting).notes
    assert not read(restarting.rename(columns={"site": "ward"}), unnamed).notes
    assert len(read(frame.sample(frac=1, replace=True, random_state=seed % 1000)).x) == 60
    assert patients(read(restarting, id=["site", "id"])) == patients(read(frame))
    with pytest.raises(InputError, match="several rows for a patient"):
        read(with_visits(restarting.rename(columns={"site": "ward"})), unnamed)


@pytest.mark.parametrize("name", ["id", "USUBJID", "Participant Study ID", "SubjectKey", "RID"])
def test_a_long_diary_is_refused_whatever_its_days_are_called(name):
    diary = with_visits(cohort(n=20), visits=range(90))
    for days in ("day", "trial"):
        with pytest.raises(InputError, match=f"'{name}' is .* told apart by '{days}'"):
            read(diary.rename(columns={"id": name, "visit": days}).assign(STUDYID="S1"))
    assert not read(cohort().assign(STUDYID="S1")).notes


def test_spellings_join_identifiers_but_not_levels():
    frame = cohort().assign(id=[f"{1 + k // 30}.{1 + k % 30}" for k in range(60)])
    assert len(read(frame, id="id").x) == 60  # with 1.1 and 1.10
    frame = cohort()
    parts = frame.drop(columns="y"), frame[["id", "y"]].assign(id=frame["id"].str.lower())
    assert patients(read(pd.concat(parts), id="id")) == patients(read(frame))
    for levels in (["AA", "Aa", "aa", "other"], ["1.1", "1.10", "1.2", "1.20"]):
        data = read(frame.assign(site=levels * 15))
        assert data.coding.factors["site"] == tuple(levels)
    kept = read(frame.assign(gene=["AA", "Aa", "aa"] * 20), where={"gene": "aa"})
    assert kept.flow.table()["total"].tolist() == [60, 40, 20]


def test_a_trials_blanks_do_not_fill_what_screening_lacks():
    frame = cohort().assign(z=np.resize(["Y", ""], 60))
    coding = read(frame, blank_as={"z": "N"}, missing_codes="UNK").coding
    flags = pd.DataFrame({"id": [1, 2, 3], "z": ["Y", "", "UNK"]})
    joined = Selection(id="id", join=flags)
    table = read_patients({"id": [1, 2, 3, 4]}, joined, inherited=coding.codes)
    np.testing.assert_array_equal(coding.read(table, ["z"], ["z"])[:, 0], [1, 0, np.nan, np.nan])
    assert len(read(frame, fkjax.Model(), blank_as={"z": "N"}, where={"z": "N"}).x) == 30


def test_one_patients_second_row_is_enough():
    frame = cohort()
    with pytest.raises(InputError, match="'id' is 'P000'"):
        read(pd.concat([frame, frame[:1].assign(y=9.0)]))


def test_rows_that_repeat_a_patients_outcome_are_remarked():
    frame = cohort()
    notes = read(pd.concat([frame.assign(visit=1), frame.assign(visit=2)])).notes
    assert "names 60 patients, but 120 rows" in notes[0].text


def test_an_outcome_that_is_joined_from_different_visits_is_remarked():
    frame = cohort()
    early = frame.index < 10
    last = frame.assign(AVISIT="Week 12", y=frame["y"].mask(early))
    notes = read(pd.concat([last, frame[early].assign(AVISIT="Week 4")]), id="id").notes
    assert "'AVISIT' is 'Week 12' for 50, 'Week 4' for 10" in notes[0].text
    events = "week_12_arm_" + frame["arm"].astype(str)
    export = frame.assign(redcap_event_name=events), frame.assign(redcap_event_name="base", y=None)
    assert read(pd.concat(export), id="id").notes == ()


def test_numbers_that_restart_are_met_with_the_site():
    frame = cohort().assign(id=lambda d: d.groupby("site").cumcount())
    with pytest.raises(InputError, match="--id site --id"):
        read(frame, id="id")
    assert patients(read(frame, id=["site", "id"])) == patients(read(cohort()))


def test_none_chooses_the_blanks_and_an_empty_join_replaces_the_studys():
    frame = cohort().assign(excluded=[None] * 50 + ["Y"] * 10)
    assert patients(read(frame, where={"excluded": None})) == patients(read(frame[:50]))
    stated = Selection(id="id", join="adsl.xpt")
    joins = [Selection.given(join=given).over(stated).join for given in (None, [], [""])]
    assert joins == [("adsl.xpt",), (), ()]


def test_the_flow_accounts_for_everyone():
    frame = cohort()
    baseline = frame.drop(columns="y").assign(ITT=np.where(frame.index < 4, "N", "Y"))
    baseline.loc[4:5, "arm"], baseline.loc[6, "x"] = 2, np.nan
    long = with_visits(frame[["id", "y"]][:-3]).query("not (id == 'P010' and visit == 'last')")
    where = {"visit": "last", "ITT": "Y"}
    flow = read(long, arms=(1, 0), id="id", join=baseline, where=where).flow.table()

    def counts(rows):
        return [(baseline["arm"][rows] == arm).sum() for arm in (1, 0, 2)] + [len(rows)]

    assert flow.T.to_dict("list") == {
        "read": counts(range(60)),
        "left out: not chosen": counts([0, 1, 2, 3, 10]),
        "left out: only in the data": counts([57, 58, 59]),
        "left out: other arm": counts([4, 5]),
        "left out: no x": counts([6]),
        "analysed": counts([7, 8, 9, *range(11, 57)]),
    }


@pytest.mark.parametrize("why", [{"arm": 2}, {"arm": None}, {"y": None}, {"site": None}])
def test_rows_that_are_left_out_cause_no_refusal(why):
    frame = cohort()
    bad = {"id": "Q", "arm": 1, "x": "<5", "z": "unknown", "site": "#REF!", "y": "lost"} | why
    twice = pd.DataFrame([bad, bad | {"x": "7"}])
    assert patients(read(pd.concat([frame, twice[:1]]), arms=(1, 0))) == patients(read(frame))
    assert patients(read(pd.concat([frame, twice]), arms=(1, 0), id="id")) == patients(read(frame))


def test_a_doubtful_arm_is_refused_only_if_it_may_be_one_of_the_two():
    frame = cohort()

    def with_arms(*arms):
        return pd.concat([frame, *(frame[:1].assign(id="Q", arm=arm) for arm in arms)])

    right, given = patients(read(frame)), {"arms": (1, 0), "id": "id"}
    assert patients(read(with_arms(2, 3), **given)) == right
    assert patients(read(with_arms(2), join=with_arms(3), **given)) == right
    for arms, joined in [((2, 3, 1), ()), ((0, 2), ()), ((2,), (1,)), ((2, 0), (3,))]:
        with pytest.raises(InputError, match="disagree"):
            read(with_arms(*arms), join=with_arms(*joined), **given)


def test_two_files_must_agree_and_keep_their_own_conventions(tmp_path):
    frame = cohort().assign(id=np.arange(1, 61))
    frame[["id", "y", "arm"]].to_csv(tmp_path / "a.csv", index=False)
    baseline = frame.drop(columns="y").assign(id=frame["id"].map("{:03}".format))
    baseline.to_csv(tmp_path / "b.csv", sep=";", decimal=",", index=False)
    assert patients(read(tmp_path / "a.csv", id="id", join=tmp_path / "b.csv")) == patients(
        read(frame)
    )
    with pytest.raises(InputError, match=r"'arm', line 2: '.' disagrees with '.'"):
        read(tmp_path / "a.csv", id="id", join=baseline.assign(arm=1 - baseline["arm"]))
    with pytest.raises(InputError, match=r"no patient of .* is among those of"):
        read(tmp_path / "a.csv", id="id", join=baseline.assign(id="S" + baseline["id"]))


def test_codes_in_any_spelling_are_missing_but_not_in_the_identifier():
    frame = cohort().assign(id=np.arange(-99, -39)).astype({"y": object})
    frame.loc[1:3, "y"] = [-99, "-99.0", " -99"]
    assert np.flatnonzero(read(frame, id="id", missing_codes=-99).missing).tolist() == [1, 2, 3]
    assert len(read(frame, missing_codes={"x": [-99]}).x) == 60


def test_a_blank_flag_is_a_level_but_a_code_is_not():
    frame = cohort().assign(z=np.resize(["Y", "", "9"], 60))
    later = frame[["id"]].assign(z="")
    data = read(pd.concat([frame, later]), id="id", blank_as={"z": "N"}, missing_codes={"z": 9})
    assert data.x[:, 1].tolist() == [1, 0] * 20


def test_only_variables_that_are_adjusted_for_are_imputed():
    frame = cohort()
    frame.loc[:4, "x"], frame.loc[3:9, "site"], frame.loc[20:21, "z"] = np.nan, None, None
    data = read(frame, MODEL.replace(prognostic_only=["x", "site"]), impute=True)
    kept = frame.dropna(subset="z")
    median = kept["x"].quantile(0.5, interpolation="lower")
    np.testing.assert_array_equal(data.x[:, 0], kept["x"].fillna(median))
    np.testing.assert_array_equal(data.x[:, 3], kept["x"].isna())
    labels = np.array(data.coding.factors["site"])[data.x[:, 2].astype(int)]
    assert labels.tolist() == kept["site"].fillna("(missing)").tolist()
    assert np.array_equal(data.coding.as_recorded(data.x)[:, 0], kept["x"], equal_nan=True)


RNG = np.random.default_rng(0)
NORMAL, SKEWED = RNG.normal(0, 8, 200).round(), RNG.lognormal(4, 0.8, 200).round(1)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (NORMAL, [-99] * 2),
        (NORMAL, [-99] * 900),
        (NORMAL, [-99, -99, -98, 999, 999]),
        (SKEWED, [-9999] * 5),
        (NORMAL, [250] * 9),
        (RNG.integers(1, 6, 200), [9] * 20),
        (RNG.integers(0, 53, 200), [-9] * 20),
        (RNG.integers(0, 7, 200), [9] * 20),
        (SKEWED * 50, [-9] * 20),
        (SKEWED * 50, [-99] * 20),
        (RNG.integers(-1, 29, 200), []),
        (np.minimum(SKEWED, 99), []),
        (np.maximum(SKEWED, 40), []),
        (np.append(NORMAL + 500, [0] * 50), []),
        (10 * 2 ** RNG.integers(0, 9, 200), []),
        (RNG.choice([70, 80, 90, 100], 200), []),
    ],
)
def test_codes_are_told_from_floors_ceilings_and_zeros(values, codes):
    assert set(sentinels(np.append(values, codes).astype(float))) == set(codes)


def test_a_pilot_cohort_is_read_in_the_same_way():
    frame = cohort()
    pilot = {"data": with_visits(frame), "continuous": ["y"], "factors": ["site"]}
    study = fkjax.Study(
        population={"pilot": pilot | {"where": {"visit": "last"}}},
        outcome={"sd": 1},
        design={"looks": [100]},
        scenarios={"west": {"effect": "2 * (site == 'west')"}},
        methods={"fk": {"factors": ["site"]}},
    )
    world = World(study)
    assert sorted(world.source.patients[:, 0]) == sorted(frame["y"])
    assert world.known("west").effect.mean() == pytest.approx(2 / 3, abs=0.001)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        World(study.replace(population={"pilot": pilot}))
    assert "180 rows count as patients" in str(caught[0].message)
