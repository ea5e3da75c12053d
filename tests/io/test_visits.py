"""Earlier visits and whose outcome is due, as files really give them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fkjax
from fkjax import InputError
from fkjax.data.reader import Request, checked_data
from fkjax.families.family import BINARY, SURVIVAL
from tests.examples import MODEL, ROLES, visits

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

WIDE = visits()
WEEKS = "Baseline", "Week 4", "Week 8", "Week 12"


def read(data, **options):
    request, model = Request(**ROLES | options), fkjax.Model(**MODEL)
    return checked_data(request.table_of(data, request.names(model)), model, request)


def long(labels=WEEKS, wide=WIDE, blanks=False):
    named = wide.rename(columns=dict(zip(["y0", "y1", "y2", "y"], labels, strict=True)))
    rows = named.melt(["id", "x", "z", "arm"], var_name="AVISIT", value_name="y")
    return rows if blanks else rows.dropna()


def assert_as_wide(found, earlier=("y0", "y1", "y2")):
    right = read(WIDE, earlier=earlier)
    assert_allclose(*(data.outcome[np.argsort(data.x[:, 0])] for data in (found, right)))


@pytest.mark.parametrize("named", [{"id": "id"}, {}], ids=["id", "no id"])
@pytest.mark.parametrize("blanks", [False, True], ids=["absent", "blank"])
def test_a_long_file_in_any_order_gives_what_the_wide_one_does(named, blanks):
    rows = long(blanks=blanks).sample(frac=1, random_state=0)
    found = read(rows, where={"AVISIT": "Week 12"}, **named)
    assert found.coding.earlier == ("y at Baseline", "y at Week 4", "y at Week 8")
    assert len(found.x) == len(WIDE)
    assert_as_wide(found)


@pytest.mark.parametrize(
    "labels",
    [
        (0, 2, 10, 11),
        ("Screening", "Day 15", "Week 6", "3 months"),
        ("V1", "V2", "V9", "V10"),
        ("C1D1", "C1D8", "C2D1", "C10D1"),
        ("baseline_arm_1", "week_4_arm_1", "week_8_arm_1", "week_12_arm_1"),
        ("Week -1", "Week 1", "Week 2", "Week 10"),
    ],
)
def test_the_order_is_read_from_the_labels(labels):
    assert_as_wide(read(long(labels)[::-1], id="id", where={"AVISIT": labels[-1]}))


def test_an_order_that_is_in_doubt_is_asked_for_if_it_matters():
    labels = "Baseline", "Run A", "Middle", "End"
    rows, given = long(labels), {"id": "id", "where": {"AVISIT": "End"}}
    with pytest.raises(InputError, match="order of the visits in 'AVISIT' is in doubt"):
        read(rows, **given)
    with pytest.raises(InputError, match="Did you mean 'Middle'"):
        read(rows, **given, earlier=["Midle"])
    assert_as_wide(read(rows, **given, earlier=labels[:3]))
    assert_as_wide(read(rows.assign(AVISITN=rows["AVISIT"].map(labels.index)), **given))
    assert_as_wide(read(rows, **given, earlier="none"), earlier=())
    assert read(long(labels, WIDE.dropna()), **given).seen is None


def test_unscheduled_and_later_visits_and_other_parameters_have_no_part():
    rows = long().assign(PARAMCD="SBP")
    fourth = rows[rows["AVISIT"] == "Week 4"].assign(y=lambda each: each["y"] ** 2)
    others = [fourth[:30].assign(AVISIT="Unscheduled 1"), fourth.assign(AVISIT="Week 24")]
    others += [fourth[:5].assign(AVISIT="Week 5"), rows.assign(PARAMCD="DBP", y=-(rows["y"] ** 2))]
    found = read(pd.concat([rows, *others]), id="id", where={"AVISIT": "Week 12", "PARAMCD": "SBP"})
    assert_as_wide(found)
    assert "The rows at Unscheduled 1 are not used." in [note.text for note in found.notes]


def test_a_code_at_an_earlier_visit_is_doubted_until_it_is_named():
    rows, given = long(blanks=True), {"id": "id", "where": {"AVISIT": "Week 12"}}
    coded = rows.assign(y=rows["y"].where(rows["y"].notna() | (rows["AVISIT"] == "Week 12"), -99))
    assert "'y at Week 4' is -99" in read(coded, **given).doubts[0]
    assert_as_wide(read(coded, **given, missing_codes={"y": -99}))


def test_two_values_at_one_earlier_visit_are_refused():
    rows = long()
    twice = pd.concat([rows, rows[rows["AVISIT"] == "Week 4"][:1].assign(y=7.0)])
    with pytest.raises(InputError, match="disagree in 'y'"):
        read(twice, id="id", where={"AVISIT": "Week 12"})


@pytest.mark.parametrize("first", [0, 1], ids=["patients first", "visits first"])
def test_one_who_has_no_row_in_the_file_of_visits_is_kept(first):
    wide = WIDE.copy()
    wide.loc[wide["y"].isna() & wide["y2"].isna(), ["y0", "y1"]] = np.nan
    files = [wide[["id", "x", "z", "arm"]], long(wide=wide)[["id", "AVISIT", "y"]]]
    found = read(files[first], join=[files[1 - first]], id="id", where={"AVISIT": "Week 12"})
    right = read(wide, earlier=["y0", "y1", "y2"])
    assert_allclose(*(data.outcome[np.argsort(data.x[:, 0])] for data in (found, right)))


def test_unless_a_condition_leaves_them_out():
    patients = WIDE[["id", "x", "z", "arm"]].assign(FASFL=np.where(WIDE["id"] < 290, "Y", "N"))
    rows = long(wide=WIDE[:280])[["id", "AVISIT", "y"]].assign(FASFL="Y")
    found = read(rows, join=[patients], id="id", where={"AVISIT": "Week 12", "FASFL": "Y"})
    assert len(found.x) == 290


def test_events_at_earlier_visits_are_read_by_their_label():
    names, given = ["y0", "y1", "y2", "y"], {"family": BINARY, "lower_is_better": False}
    events = WIDE.assign(
        **{name: (WIDE[name] > 1).where(WIDE[name].notna()) * 1.0 for name in names}
    )
    words = events.assign(**{name: events[name].map({0: "ill", 1: "well"}) for name in names})
    found = read(
        long(wide=words), id="id", where={"AVISIT": "Week 12"}, event_level="well", **given
    )
    right = read(events, earlier=names[:3], **given)
    assert_allclose(*(data.outcome[np.argsort(data.x[:, 0])] for data in (found, right)))


def test_a_missed_visit_loses_no_one():
    """Those who miss it have high outcomes, and every one of them is seen in the end."""
    whole = visits(leaving=0)
    gaps = whole.assign(y1=whole["y1"].where(whole["y"] < 1))
    gaps.loc[0, "y"] = np.nan
    found = read(gaps, earlier=["y1", "y2"])
    assert found.outcome[1:].mean() == pytest.approx(whole["y"][1:].mean(), abs=0.01)


ENTRY = pd.Timestamp("2026-01-01") + pd.to_timedelta(WIDE["id"], "D")


@pytest.mark.parametrize(
    ("column", "by"),
    [
        (np.where(WIDE["id"] < 250, "Y", "N"), None),
        (WIDE["id"] < 250, None),
        (WIDE["id"], 249),
        (ENTRY, datetime.date(2026, 9, 7)),
        (ENTRY.dt.strftime("%d/%m/%Y 14:30"), "2026-09-07"),
    ],
)
def test_whose_outcome_is_due(column, by):
    found = read(WIDE.assign(when=column), due="when", due_by=by, earlier=["y1", "y2"])
    right = read(WIDE[:250], earlier=["y1", "y2"])
    assert_allclose(found.outcome, right.outcome)
    table, later = found.flow.table(), WIDE[250:]["arm"]
    assert table.loc["left out: not yet due"].tolist() == [later.sum(), 50 - later.sum(), 0, 50]
    assert table.loc["of whom the outcome is missing", "total"] == WIDE[:250]["y"].isna().sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"due": "entry"}, "neither yes nor no.*--due-by"),
        ({"due": "entry", "due_by": "3/4/2026"}, "as in 2024-03-31"),
        ({"due": "entry", "due_by": "2020-01-01"}, "no outcome .* is due"),
        ({"due": "id", "due_by": "2026-09-07"}, "has numbers"),
        ({"due": "y2", "due_by": 1}, "nothing says whether it is due"),
        ({"due_by": "2026-09-07"}, "needs the column of dates"),
        ({"earlier": ["y1", "y"]}, "cannot be an earlier visit"),
        ({"earlier": "y3"}, "unknown column 'y3'"),
        ({"earlier": "y1", "family": SURVIVAL, "event": "z"}, "takes neither"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        read(WIDE.assign(entry=ENTRY), **options)


def test_an_event_that_is_chosen_for_its_biomarkers_is_no_visit_of_the_outcome():
    events = {"week_4_arm_1": "y1", "week_8_arm_1": "y2", "week_12_arm_1": "y"}
    rows = [WIDE[["id", "x", "z", "arm"]].assign(redcap_event_name="baseline_arm_1")]
    rows += [WIDE[["id"]].assign(redcap_event_name=k, y=WIDE[x]) for k, x in events.items()]
    where = {"redcap_event_name": ["baseline_arm_1", "week_12_arm_1"]}
    assert_as_wide(read(pd.concat(rows), id="id", where=where), earlier=("y1", "y2"))
