"""Times, counts, responses and R files as trials store them. Each case stands for a kind."""

import io
import json
import re
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fkjax
from fkjax import InputError
from fkjax.data.reader import Request, checked_data
from fkjax.families.family import family_named
from fkjax.io import limits
from fkjax.study.pilot import read_pilot
from fkjax.tables.table import read_table
from tests.examples import DATA, STUDY, SURVIVAL

FILES = DATA / "cases" / "files"
PLAIN = pd.read_csv(FILES / "plain.csv")
TIMES = {"family": "survival", "outcome": "days", "event": "status"}
COUNTS = {"family": "binary", "outcome": "response", "splines": ["age"]}
CARRIED = {"outcome": "AVAL", "treatment": "TRT01P", "treated": "Drug", "splines": ["AGE"]}
MEANS = {"outcome": "y", "splines": ["x"]}


def read(source, family="gaussian", splines=("marker",), factors=(), binaries=(), **options):
    model = fkjax.Model(splines=splines, factors=factors, binaries=binaries)
    request = Request.given(**{"treatment": "arm"} | options, family=family_named(family))
    source = FILES / source if isinstance(source, str) else source
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fkjax.FkjaxWarning)
        return checked_data(request.table_of(source, request.names(model)), model, request)


def notes(*given, **options):
    return " ".join(note.text for note in read(*given, **options).notes)


def assert_same(found, right, **tolerance):
    for name in ("x", "arm", "y", "complete"):
        assert_allclose(*(getattr(each, name) * 1.0 for each in (found, right)), **tolerance)


def frame(name):
    return pd.read_csv(FILES / name)


# Counts


@pytest.mark.parametrize("name", ["count", "n", "Freq", "weight"])
def test_a_frequency_table_is_refused_until_it_is_explained(name):
    table = frame("counts.csv").rename(columns={"count": name}).reset_index(names="X")
    with pytest.raises(InputError, match=f"frequency table.*--count {name}.*--rows-are-patients"):
        read(table, **COUNTS)
    assert len(read(table, **COUNTS, rows_are_patients=True).x) == 120
    data = read(table, **COUNTS, count=name)
    assert_same(
        data, read(table.loc[table.index.repeat(table[name])], **COUNTS, rows_are_patients=True)
    )
    assert not data.notes


def test_other_tables_and_other_counts():
    rng = np.random.default_rng(0)
    sites = {"site": np.arange(400) // 40, "place": np.arange(400) % 40}
    sites |= {name: rng.integers(2, size=400) for name in ("arm", "response")}
    assert not notes(sites | {"weight": rng.integers(50, 99, 400)}, **COUNTS | {"splines": []})
    tiny = {"arm": [0, 0, 1, 1], "response": [0, 1, 0, 1], "n": [30, 10, 20, 20]}
    with pytest.raises(InputError, match="frequency table"):
        read(tiny, **COUNTS | {"splines": []})
    lifetable = PLAIN.drop(columns="id").assign(freq=1 + (PLAIN["id"] % 9 == 0))
    assert "'freq' is mostly 1" in notes(lifetable, **TIMES)
    rng = np.random.default_rng(0)
    for size in (40, 120, 1000):  # of patients, each with a cell count and a body weight
        own = {"arm": rng.integers(2, size=size), "response": rng.integers(2, size=size)}
        own |= {name: rng.integers(50, 80, size) for name in ("age", "count", "weight")}
        for age in (own["age"], own["age"] + rng.random(size)):
            assert "count" not in notes(own | {"age": age}, **COUNTS)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"n": 1.5}, "sampling weight.*never randomised"),
        ({"ipw": 2}, "sampling weight"),
        ({"n": -1}, "0 or more"),
        ({"n": np.nan}, "0 or more"),
        ({"n": 0}, "adds up to 0"),
        ({"n": 1e9}, "adds up to 120,000,000,000 patients"),
    ],
)
def test_what_is_no_count_is_refused(counts, message):
    with pytest.raises(InputError, match=message):
        read(frame("counts.csv").assign(**counts), **COUNTS, count=next(iter(counts)))


# Times


@pytest.mark.parametrize("shift", [0, -3653, 21916], ids=["SAS and Stata", "R", "Excel"])
def test_day_numbers_are_no_durations(shift):
    table, given = frame("dates.csv"), {"family": "survival", "censored": "CNSR"}
    table[["STARTDT", "ADT"]] += shift
    assert re.search("look like dates.*--start STARTDT", notes(table, **given, outcome="ADT"))
    found = read(table, **given, outcome="ADT", start="STARTDT")
    assert_array_equal(found.y, table["AVAL"] - 1)
    assert re.search("from STARTDT to ADT, in days.*left truncation", found.coding.describe())
    assert not notes(table, **given, outcome="AVAL") + " ".join(n.text for n in found.notes)


@pytest.mark.parametrize(
    "style",
    [
        None,
        "date",
        "%Y-%m-%d",
        "%Y-%m-%dT%H:%M",
        "%d%b%Y",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%Y",
        "%Y%m%d",
    ],
)
def test_real_dates(style):
    table, given = frame("dates.csv"), {"family": "survival", "censored": "CNSR", "outcome": "ADT"}
    for name in ("STARTDT", "ADT"):
        days = pd.to_datetime(table[name], unit="D", origin="1960-01-01")
        table[name] = (
            days.dt.date if style == "date" else days.dt.strftime(style) if style else days
        )
    assert_array_equal(read(table, **given, start="STARTDT").y, table["AVAL"] - 1)
    if style == "%Y%m%d":
        assert "look like dates" in notes(table, **given)
    else:
        with pytest.raises(InputError, match="--start"):
            read(table, **given)


@pytest.mark.parametrize(
    ("start", "stop", "message"),
    [
        ("01/02/2020", "03/04/2020", "the day or the month first"),
        ("2020-01-01", "2020-02-30", "an impossible one"),
        ("2020-01-01", "2020-03", "'2020-03' is no whole date"),
        (18000, "2020-03-01", "'18000' is no whole date"),
        ("22-Nov-21", "11/22/22", "need whole years"),
        (200101, 200315, "need whole years"),
        (20200101, [20200315, 20200316, 99999999] * 80, "'99999999' is no whole date"),
        (20200101, [20200315, 20200316, 20200399] * 80, "no whole date"),
        (21900, 1.9e9, "two units"),
        ("2020-05-01", "2020-03-01", "before its start"),
    ],
)
def test_dates_that_cannot_be_sure_are_refused(start, stop, message):
    with pytest.raises(InputError, match=message):
        read(PLAIN.assign(start=start, days=stop), **TIMES, start="start")


@pytest.mark.parametrize("name", ["entry", "age", "age_at_entry"])
def test_ages_are_not_counted_from_birth(name):
    table, given = frame("entry.csv").rename(columns={"entry": name}), TIMES | {"outcome": "exit"}
    assert f"--start {name}" in notes(table, **given)
    assert_array_equal(read(table, **given, start=name).y, (table["exit"] - table[name]).round(3))
    assert not notes(PLAIN.assign(days=PLAIN["days"] + 90, **{name: table[name]}), **TIMES)


def test_times_for_one_kind_of_ending_alone_are_refused():
    with pytest.raises(InputError, match=r"by their outcome.*--blank-as days=TIME"):
        read("blank_time.csv", **TIMES)
    data = read("blank_time.csv", **TIMES, blank_as={"days": 999})
    assert_array_equal(data.y, frame("blank_time.csv")["days"].fillna(999))
    others = PLAIN.assign(days=PLAIN["days"].mask(PLAIN["status"] == 1))
    with pytest.raises(InputError, match="whose 'status' is 1"):
        read(others, **TIMES)
    assert len(read(PLAIN.assign(days=PLAIN["days"][20:]), **TIMES).x) == 220


@pytest.mark.parametrize(
    ("name", "role"), [("status", "censored"), ("failure", "censored"), ("alive", "event")]
)
def test_a_swap_of_events_and_censoring_is_warned_of(name, role):
    table = PLAIN.rename(columns={"status": name})
    assert "are swapped" in notes(table, **TIMES | {"event": None, role: name})


def test_start_and_stop_rows_give_the_first_event():
    table, given = frame("counting.csv"), TIMES | {"outcome": "tstop"}
    for options in ({}, {"id": "id"}):
        with pytest.raises(
            InputError, match=r"start and stop rows.*--id id --start tstart"
        ) as error:
            read(table, **given | options)
        assert "--where" not in str(error.value)
    patients = table.groupby("id")
    first = table.query("status == 1").groupby("id")["tstop"].min()
    right = patients.first().assign(tstop=first.combine_first(patients["tstop"].max()))
    right["status"] = patients["status"].max()
    assert_same(read(table, **given, id="id", start="tstart"), read(right, **given))

    # Out of order, on another clock, with a marker that moves and events that recur.
    later = patients.last().reset_index().eval("tstart = tstop").eval("tstop = tstop + 9")
    later = later.query("status == 1").assign(marker=0, arm=0)
    moved = pd.concat([later, table[::-1]]).eval("tstart = tstart + id").eval("tstop = tstop + id")
    found = read(moved.sort_values("id", kind="stable"), **given, id="id", start="tstart")
    assert_same(found, read(right, **given))


def test_other_start_and_stop_rows():
    table, given = frame("counting.csv"), TIMES | {"outcome": "tstop", "start": "tstart"}
    flagged = table.assign(status=np.where(table["status"], "Y", ""))
    found = read(flagged, **given, id="id", blank_as={"status": "N"})
    assert_same(found, read(table, **given, id="id"))
    assert "many rows start where another stops" in notes(table.drop(columns="id"), **given)
    table.loc[3, "tstart"] -= 1
    with pytest.raises(InputError, match="index 3: this is before the patient's row at"):
        read(table, **given, id="id")


def test_the_censored_cannot_all_be_left_out():
    words = np.array(["Alive", "Death", "Relapse"])[(table := frame("competing.csv"))["status"]]
    given = TIMES | {"event_level": ["Death", "Relapse"]}
    with pytest.raises(InputError, match="whose 'status' is Alive"):
        read(table.assign(status=words, days=table["days"].mask(words == "Alive")), **given)
    with pytest.raises(InputError, match="--blank-as status=N"):
        read(table.assign(status=np.where(words == "Alive", "", words)), **given)
    assert len(read(PLAIN.assign(status=PLAIN["status"][1:]), **TIMES).x) == 239


# Events


def test_any_levels_may_be_the_events():
    table = frame("competing.csv")
    data = read(table, **TIMES, event_level=1)
    assert_array_equal(data.complete, table["status"] == 1)
    assert re.search(rf"as censored.*2 \({sum(table['status'] == 2)}\)", data.notes[0].text)
    assert_array_equal(read(table, **TIMES, event_level=[1, 2]).complete, table["status"] > 0)
    with pytest.raises(InputError, match="Say which are events"):
        read(table, **TIMES)

    table, given = frame("resp.csv"), {"family": "binary", "outcome": "AVALC"}
    assert_same(
        read(table, **given, event_level=["CR", "PR"]), read(table, "binary", outcome="resp")
    )
    table.loc[:2, "AVALC"] = None, "UNK", "UNK"
    counts, text = table["AVALC"].value_counts(), notes(table, **given, event_level=["cr", "sCR"])
    assert f"an event: CR ({counts['CR']}), sCR (0); as no event: " in text
    assert re.search(rf"PR \({counts['PR']}\).*as missing: 1. If 'UNK' means unknown", text)
    assert "mistyped" not in text
    table.loc[3:4, "AVALC"] = "CR.", "PD."
    text = notes(table, **given, event_level=["CR", "PR"])
    assert re.findall(r"'(\S+)' looks like a mistyped event", text) == ["CR."]


def test_labelled_reasons_for_censoring(tmp_path):
    given = TIMES | {"event": None, "censored": "CNSR"}
    assert_same(read("reasons.dta", **given), read(PLAIN, **TIMES))
    labels = {"CNSR": {0: "Censored", 1: "Died"}}
    path = tmp_path / "swapped.sav"
    pyreadstat.write_sav(
        PLAIN.rename(columns={"status": "CNSR"}), path, variable_value_labels=labels
    )
    with pytest.raises(InputError, match="0 is labelled 'Censored'"):
        read(path, **given)


# Formats


@pytest.mark.parametrize("file", ["plain.json", "plain.ndjson", "surv_column.rds", "scaled.rds"])
def test_other_formats_give_the_plain_data(file):
    assert_same(read(file, **TIMES), read(PLAIN, **TIMES))


def test_r_objects_that_are_no_columns():
    assert read("with_function.RData", **MEANS).y[:3].tolist() == [8.8, 10.1, 8.2]
    scaled, compound = (read_table(FILES / name) for name in ("scaled.rds", "surv_column.rds"))
    z = (PLAIN["marker"] - PLAIN["marker"].mean()) / PLAIN["marker"].std()
    assert_allclose(scaled.numbers(scaled.names[-1]), z)
    with pytest.raises(InputError, match="several values"):
        compound.numbers(compound.names[-1])


def test_havens_labels_and_missing_codes_are_those_of_spss(tmp_path):
    with pytest.raises(InputError, match="Say which is treated"):
        read("labelled.rds", **MEANS)
    table = read_table(FILES / "labelled.rds")
    labels, path = table.source.value_labels, tmp_path / "same.sav"
    assert labels["arm"][1].lower() == "placebo"
    declared = {"variable_value_labels": labels, "missing_ranges": {"y": [9]}}
    pyreadstat.write_sav(table.frame.fillna(9), path, **declared)
    found, right = (
        read(each, **MEANS, control=labels["arm"][1]) for each in ("labelled.rds", path)
    )
    assert_same(found, right)
    assert (found.missing.sum(), found.arm[:2].tolist()) == (12, [1, 0])


def test_integer64_and_names_that_repeat():
    assert_array_equal(read_table(FILES / "integer64.rds").numbers("x")[:4], [np.nan, 42, 54, 74])
    with pytest.raises(InputError, match="2 columns that 'y' could mean"):
        read("duplicate_name.rds", **MEANS)


def test_other_columns_of_r():
    """Saved by R, whose code is in the frame's comment."""
    table = read_table(FILES / "kinds.rds")
    expected = {
        "factor": ["b", None, "a"],
        "text": ["é", None, "z"],
        "logical": ["True", None, "False"],
        "date": ["2020-03-01", None, "1969-12-31"],
        "moment": ["2020-03-01 12:00:00", None, "2020-03-02"],
        "sequence": ["1", "2", "3"],
        "named": ["1.5", "2", None],
        "ranged": ["Low", None, None],
        "worded": ["Male", None, "Female"],
    }
    assert {name: table.labels(name).tolist() for name in expected} == expected
    for name in ("list", "nested"):
        with pytest.raises(InputError, match="several values"):
            table.labels(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d | {"rows": d["rows"][:-1]}, "states 240 records, but has 239"),
        (lambda d: d | {"rows": [d["rows"][0][1:], *d["rows"][1:]]}, "record 1: it should list"),
        (lambda d: d | {"records": limits.MAX_ROWS + 1}, "more than the limit"),
        (
            lambda d: d | {"rows": [[1, 1, [5], 9, 0], *d["rows"][1:]]},
            "record 1: this holds several",
        ),
        (lambda d: d | {"rows": [[1, 1, "5,6 mg", 9, 0], *d["rows"][1:]]}, "is not a number"),
        (
            lambda d: {"datasetJSONVersion": "1.0.0", "clinicalData": {}},
            "Dataset-JSON 1.0.0, but not",
        ),
        (lambda d: PLAIN.to_dict("records"), "is JSON, but not"),
    ],
)
def test_dataset_json_that_is_not_whole(change, message, tmp_path):
    path = tmp_path / "data.json"
    path.write_text(json.dumps(change(json.loads((FILES / "plain.json").read_text())), indent=1))
    with pytest.raises(InputError, match=message):
        read(path, **TIMES)


# After randomisation


def test_values_that_were_carried_forward():
    table = frame("carried.csv")
    arms = table.query("DTYPE == 'LOCF'")["TRT01P"].value_counts()
    text = notes("carried.csv", **CARRIED)
    assert re.search(
        rf"46 rows.*{arms['Drug']} treated and {arms['Placebo']} control.*DTYPE= ", text
    )
    observed = read("carried.csv", **CARRIED, where={"DTYPE": ""}, id="USUBJID")
    assert_same(observed, read(table[table["DTYPE"].isna()], **CARRIED))
    assert not observed.notes
    assert "46 rows" in notes(table, **CARRIED, where={"DTYPE": ["", "LOCF"]})
    flagged = table.drop(columns="DTYPE").assign(imputed=table["DTYPE"].notna() * 1)
    assert "--where imputed=0" in notes(flagged, **CARRIED)


@pytest.mark.parametrize(
    "names", [("TRT01A", "TRT01P"), ("ACTARM", "ARM"), ("arm_received", "allocation")]
)
def test_the_treatment_received_is_not_the_arm(names):
    table = frame("carried.csv").rename(columns=dict(zip(("TRT01A", "TRT01P"), names, strict=True)))
    given = CARRIED | {"treatment": names[0]}
    assert f"16 patients have another in {names[1]!r}" in notes(table, **given)
    assert "received" not in notes(table.assign(**{names[0]: table[names[1]]}), **given)


def test_rows_that_are_chosen_after_randomisation():
    table = frame("competing.csv").assign(COMPLFL=list("YYYN") * 60, ITTFL=list("NYYY") * 60)
    for where in ({"status": [0, 1]}, {"COMPLFL": "Y"}):
        assert "known only after randomisation" in notes(table, **TIMES, event_level=1, where=where)
    assert "after randomisation" not in notes(table, **TIMES, event_level=1, where={"ITTFL": "Y"})


def test_no_refusal_offers_to_choose_rows_by_an_outcome():
    twice = pd.concat([PLAIN, PLAIN.eval("days = days + 1").eval("status = 1 - status")])
    flag = PLAIN.assign(status=np.where(PLAIN["status"], "Y", ""))
    bounded = PLAIN.assign(days=PLAIN["days"].astype(str).mask(PLAIN["days"] > 500, ">500"))
    early = pd.concat([PLAIN[:40].eval("days = days + 1"), PLAIN]).assign(
        AVISIT=["Early Termination"] * 40 + ["Week 4", "Week 8"] * 120
    )
    weeks = twice.rename(columns={"days": "week"}), {"outcome": "week"}
    for table, options in (
        (twice, {}),
        (twice, {"id": "id"}),
        (flag, {}),
        (bounded, {}),
        (early, {"id": "id"}),
        weeks,
    ):
        with pytest.raises(InputError) as error:
            read(table, **TIMES | options)
        assert not re.search("--where|leave the cell blank", str(error.value))


def test_redcaps_labels():
    given = {"id": "Record ID", "outcome": "Score", "treatment": "Group", "treated": "Drug"}
    given |= {"splines": ["Age"], "binaries": ["Diabetes"], "factors": ["Region"]}
    data = read("redcap_labels.csv", **given)
    assert data.coding.levels["Diabetes"].one == "Checked"
    assert "--missing-code NASK --missing-code UNK" in data.notes[0].text
    assert not {"UNK", "NASK"} & {
        *read("redcap_labels.csv", **given, missing_codes=["UNK", "NASK"]).coding.factors["Region"]
    }

    table = frame("redcap_labels.csv").replace({"Region": {"UNK": "Unknown (UNK)"}})
    table.loc[1:20:2, "Event Name"] = "Week 4"
    assert re.search(r"'Unknown \(UNK\)'.*comes from different visits", notes(table, **given))


# The same through the verbs


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
def test_pilot_cohorts_are_read_alike():
    def pilot(file, marker, outcome, **options):
        population = {"pilot": {"data": str(FILES / file), "continuous": [marker]} | options}
        methods = {"fk": {"splines": [marker]}}
        base = SURVIVAL if outcome.get("family") else STUDY
        changes = {"scenarios": {"none": {"effect": "0"}}, "methods": methods, "data": {}}
        return np.asarray(
            read_pilot(base.replace(population=population, outcome=outcome, **changes))[0].patients
        )

    with pytest.raises(InputError, match="frequency table"):
        pilot("counts.csv", "age", {"sd": 1})
    assert (
        len(pilot("counts.csv", "age", {"sd": 1}, count="count"))
        == frame("counts.csv")["count"].sum()
    )
    timed = {"family": "survival", "pilot_column": "ADT", "pilot_event": "CNSR"}
    with pytest.warns(fkjax.FkjaxWarning, match="look like dates"):
        pilot("dates.csv", "marker", timed)
    found = pilot("dates.csv", "marker", timed | {"pilot_start": "STARTDT"})
    assert_array_equal(found[:, 1], frame("dates.csv")["AVAL"] - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "right", "error"),
    [
        ("counts.csv --family binary --outcome response --spline age --count count", 2.29, 0.075),
        ("dates.csv --outcome ADT --censored CNSR --start STARTDT", 0.52, 0.187),
        ("entry.csv --outcome exit --event status --start entry", 0.534, 0.169),
        ("competing.csv --outcome days --event status --event-level 1", 0.446, 0.185),
        ("plain.ndjson --outcome days --event status", 0.474, 0.184),
    ],
)
def test_the_ratios_of_plain_fits(command, flags, right, error):
    """Each `error` is the standard error of that fit's log ratio."""
    file, *flags = flags.split()
    times = ["--family", "survival", "--spline", "marker"]
    flags += ["--higher-is-better"] if "--family" in flags else times
    found = json.loads(command("fit", FILES / file, "--treatment", "arm", *flags, "--json")[1])
    assert abs(found["average_effect"]["mean"] - np.log(right)) < error / 4


@pytest.mark.slow
def test_looks_and_screening_read_them_too(command, tmp_path):
    study = (DATA / "cases" / "looks" / "times.toml").read_text().partition("[data]")[0]
    stated = 'outcome = "ADT"\nstart = "STARTDT"\ncensored = "CNSR"\ntreatment = "arm"\n'
    (tmp_path / "times.toml").write_text(f"{study}[data]\n{stated}")
    look = "--method", "fk", "--look", 1, "--draws", 500, "--out", "look", "--overwrite"
    assert "from STARTDT to ADT" in command("interim", "times.toml", FILES / "dates.csv", *look)[1]
    assert "from STARTDT to ADT" in fkjax.load("look").summary()
    screened = (command("screen", "look", FILES / name)[1] for name in ("plain.csv", "plain.json"))
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in screened))

    given = "fit", FILES / "resp.csv", "--family", "binary", "--treatment", "arm", "--json"
    given += ("--higher-is-better",)
    levels = "--outcome", "AVALC", "--event-level", "CR", "--event-level", "PR"
    found, right = (json.loads(command(*given, *x)[1]) for x in (levels, ("--outcome", "resp")))
    assert (found["average_effect"], found["event"]) == (
        right["average_effect"],
        "AVALC = CR or PR",
    )

    given = "--family", "survival", "--treatment", "arm", "--spline", "marker", "--censored", "CNSR"
    words = command("fit", FILES / "dates.csv", "--outcome", "ADT", *given)[1]
    assert all(float(a) < float(b) for a, b in re.findall(r"in \[([\d.]+), ([\d.]+)\]", words))
