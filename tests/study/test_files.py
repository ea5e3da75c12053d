import pytest

import fkjax
from fkjax import InputError
from fkjax.study.files import BUNDLED, bundled_names, study_text
from fkjax.study.spec import design_of
from tests.examples import DATA, STUDY

STARTER = (BUNDLED / "starters/gaussian.toml").read_text(encoding="utf-8")


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return fkjax.load_study(tmp_path / "study.toml")


@pytest.mark.parametrize("name", [*bundled_names(), BUNDLED / "starters/gaussian.toml"])
def test_a_study_survives_being_written(tmp_path, name):
    study = fkjax.load_study(name)
    assert load(tmp_path, study_text(study)) == study


def test_a_method_can_switch_a_setting_off(tmp_path):
    study = STUDY.replace(design=STUDY.design.replace(block_size=4)).vary("bma", block_size=None)
    again = load(tmp_path, study_text(study))
    assert design_of(again, "bma").block_size is None
    assert design_of(again, "cutoff").block_size == 4


def test_every_remark_in_the_starter_is_a_working_setting(tmp_path):
    lines = [
        line[2:] if line.startswith("# ") and line[2:].split(" = ")[0].isidentifier() else line
        for line in STARTER.splitlines()
        if "pilot" not in line
    ]
    assert load(tmp_path, "\n".join(lines)).design.dropout == 0.1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding):
    text = STARTER.replace("symptom", "sévérité")
    edited = text.replace("\n", "\r\n").replace("sd = 6", "sd\u00a0= 6")
    assert load(tmp_path, edited, encoding) == load(tmp_path, text)


def test_format_1_still_opens():
    study = fkjax.load_study(DATA / "formats" / "study-1.toml")
    assert study.design.looks == (250, 500)
    assert design_of(study, "all-comers").efficacy == (0.955,)
    assert study.population.biomarkers["age"].upper == 90


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "futility = 0.8",
            "futilty = 0.8",
            "design: unknown setting 'futilty'. Did you mean 'futility'",
        ),
        ("[outcome]", "[outcomes]", "Did you mean 'outcome'"),
        ("\nsd = 6", "", "outcome: the setting 'sd' is missing"),
        ("\nsd = 6", "\nsd = true", "outcome.sd: should be greater than 0, or a formula"),
        ("\nsd = 6", "\nsd = 6,5", "decimals with a point"),
        ("\nsd = 6", "\nsd = nan", "outcome.sd"),
        ('effect = "0"', "effect = “0”", "curly quote"),
        ("(marker > 22)", "(markr > 22)", "scenarios.threshold.effect: unknown biomarker 'markr'"),
        (
            'splines = ["marker", "age"]',
            'splines = ["marker", "age", "bmi"]',
            "methods.fk: unknown",
        ),
        (
            "{ interim_looks = false",
            "{ look = [500]",
            "methods.all-comers.design: unknown setting 'look'",
        ),
        ("meanlog = 3", "mean = 3", "takes meanlog, sdlog"),
        ('"lognormal"', '"lognorm"', "distribution"),
        ('"age", 0.3]]', '"age", 0.9], ["marker", "smoker", 0.9]]', "contradict"),
        ("format = 1", "format = 2", "Upgrade fkjax"),
        ("format = 1", 'format = "1"', "without quotes"),
        ("format = 1", "format = " + "[" * 5000, "nested"),
        ("format = 1", "#" * 1_100_000, "limit|at most|larger"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    assert old in STARTER
    with pytest.raises(InputError, match=message):
        load(tmp_path, STARTER.replace(old, new))


def test_a_pilot_is_found_beside_its_study(tmp_path, monkeypatch):
    head, tail = STARTER[: STARTER.index("correlations =")], STARTER[STARTER.index("[outcome]") :]
    pilot = 'pilot = { data = "pilot.csv", continuous = ["marker", "age"], binary = ["smoker"] }\n'
    study = load(tmp_path, head + pilot + tail)
    assert study.population.pilot.data == (tmp_path / "pilot.csv").resolve().as_posix()
    assert 'data = "../pilot.csv"' in study_text(study, tmp_path / "calibrated")
