"""Labels and units reach every sentence, stay text, and change no result."""

import json
import pickle

import pandas as pd
import pytest

import fkjax
from fkjax.data.naming import file_naming
from fkjax.runs.store import identity
from fkjax.study.calibrated import controls_error, marked
from fkjax.study.world import World
from fkjax.tables.table import read_table
from fkjax.wording.naming import Naming
from tests.examples import CERTIFIED, STUDY, trial
from tests.runs.test_protocol import words

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

NAMING = Naming({"hb": "hypoxic burden", "h": "heart rate", "sex": "Sex"}, {"hb": "%/h", "w": "%"})
DATA = trial(lambda x, z: 2.0 * (x > 0.7) - 0.5, n=900, sd=0.5)
LABEL, UNIT = r"=1+1 <b>$\frac{$ & {0}", "<i>$mg$"


def named(study):
    laws = study.population.biomarkers
    laws = laws | {"x": laws["x"].replace(label=LABEL, unit=UNIT)}
    return study.replace(
        population=study.population.replace(biomarkers=laws),
        outcome=study.outcome.replace(label="<u>grip {}", unit="kg"),
        design=study.design.replace(time_unit="weeks"),
    )


@pytest.mark.parametrize(
    ("formula", "worded"),
    [
        ("hb ≥ 40 and h < 1.5", "hypoxic burden ≥ 40 %/h and heart rate < 1.5"),
        ("h < 9 or w > -2", "heart rate < 9 or w > -2%"),
        ("20 ≤ hb < 60", "20 ≤ hypoxic burden < 60 %/h"),
        ("hb in [2, 5] when sex = h", "hypoxic burden in [2, 5] %/h when Sex = h"),
        ("h * hb > 5", "heart rate * hypoxic burden > 5"),
        ("hb > 2 * h", "hypoxic burden > 2 * heart rate"),
        ("site = 'hb' and hb2 > 1", "site = 'hb' and hb2 > 1"),
    ],
)
def test_words_are_read_back_and_only_a_plain_amount_gets_a_unit(formula, worded):
    assert NAMING.words(formula) == worded
    assert NAMING.formula(worded, ["hb", "h", "w", "sex"]) == formula


def test_an_amount_in_another_unit_is_not_taken_for_one_in_ours():
    assert NAMING.formula("hypoxic burden > 5 kg", ["hb"]) == "hb > 5 kg"


def test_a_pickled_world_keeps_its_labels():
    world = World(named(STUDY))
    for copy in (pickle.loads(pickle.dumps(world)), World.unpack(world.pack(with_outside=False))):
        assert copy.wording == world.wording
        assert LABEL in copy.who("x > 0")


def test_a_files_own_labels_serve(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"W": "Weight (kg)", "E": "ECOG (0-4)", "A": "Twin", "B": "Twin", "CHG": "Change"}
    frame = pd.DataFrame({name: [1.0, 2.0] for name in labels}).assign(PARAM="Pressure (mmHg)")
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", column_labels=[*labels.values(), ""])
    found = file_naming(read_table(path), {name.lower(): name for name in "WEAB"}, "CHG")
    right = {"w": "Weight", "e": "ECOG (0-4)"}, {"w": "kg"}, "the change in Pressure", "mmHg"
    assert found == Naming(*right)


def test_they_change_neither_a_run_nor_a_calibration():
    assert identity(World(named(STUDY)), 0, None) == identity(World(STUDY), 0, None)
    assert controls_error(named(marked(STUDY, "bma")), "bma")


def test_a_trial_may_gain_them_midway_and_its_printed_words_can_be_typed(tmp_path):
    plan, options = CERTIFIED.vary("bma", spending=[0, 0.04, 0.05]), {"method": "bma", "treated": 1}
    first = fkjax.interim(plan, DATA[:100], look=1, **options)
    data, who = pd.concat([DATA[:100], DATA[100:].query("x > 0.7")[:100]]), f"{LABEL} > 0.7 {UNIT}"
    options |= {"previous": first, "enrolled": f"patients with {who}", "out": tmp_path}
    second = fkjax.interim(named(plan), data, look=2, **options)
    amount = f"{second.decision.claim_estimate:.1f} kg"
    assert f"benefits patients with {who}, raising <u>grip {{}} by {amount}" in second.summary()
    assert fkjax.load(tmp_path).summary() == second.summary()
    found = json.loads((tmp_path / "decision.json").read_text("utf-8"))
    assert (found["claim"], found["departures"]) == ("x > 0.7", [])
    for page in (tmp_path / "report.html", tmp_path / "open-report.html"):
        assert LABEL in words(page)
        assert not any(tag in page.read_text("utf-8") for tag in ("<b>", "<i>", "<u>"))


@pytest.mark.parametrize("suffix", [".docx", ".html"])
def test_a_protocol_has_them_and_the_reason_for_its_size(suffix, tmp_path):
    sizing = {"method": "bma", "patients": 300, "power": 0.85, "scenarios": ["step"]}
    study = named(CERTIFIED).replace(sizing=sizing).vary("bma", accrual_rate=4, outcome_delay=2)
    text = words(fkjax.protocol(study, method="bma", out=tmp_path / f"p{suffix}"))
    assert f"{LABEL} > 0.4 {UNIT}" in text
    assert "4 candidates per week; outcomes are due 2 weeks after entry" in text
    assert "for a power of 85% at a one-sided type I error of 0.05, in this scenario" in text
    assert "the difference in means (kg) in the claimed subgroup" in text
    resized = study.vary("bma", looks=[100, 200, 400])
    text = words(fkjax.protocol(resized, method="bma", out=tmp_path / f"q{suffix}"))
    assert "fill in: the scenario and the power" in text


def test_flags_give_them_and_a_spreadsheet_keeps_them_as_text(command, tmp_path):
    DATA[:300].to_csv(tmp_path / "a.csv", index=False)
    given = [
        "fit",
        "a.csv",
        "--outcome",
        "y",
        "--treatment",
        "arm",
        "--spline",
        "x",
        "--binary",
        "z",
    ]
    status, _, errors = command(*given, "--unit", "yy=kg")
    assert (status, "'yy'" in errors) == (2, True)
    given += ["--candidate-knots", 3, "--label", f"X=-{LABEL[1:]}", "--subgroup", "x > 0.7"]
    assert command(*given, "--out", "fit")[0] == 0
    row = pd.read_csv(tmp_path / "fit" / "menu.csv").iloc[1]
    assert [row["subgroup"], row["description"]] == ["x > 0.7", f"'-{LABEL[1:]} > 0.7"]
