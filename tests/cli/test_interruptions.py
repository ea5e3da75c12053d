"""Every command that writes, killed at each step. Select these with `-m slow`."""

import shutil

import pytest

from fkjax.study.files import study_text
from fkjax.validation.checks import Check
from fkjax.validation.designs import lan_demets
from tests.examples import CERTIFIED, fit, trial
from tests.interruptions import at_each_step, shown

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")]

RUN = "small.toml --method all --workers 1"
FIT = "--outcome y --treatment arm --method all-comers --draws 200"
LOOK = "--method all --look 1 --treated 1 --draws 200"
# What a folder was written by, and then the command that is killed.
COMMANDS = {
    "fit": (f"fit a.csv {FIT}", f"fit b.csv {FIT} --overwrite"),
    "first look": ("", f"interim small.toml a.csv {LOOK}"),
    "look": (f"interim small.toml a.csv {LOOK}", f"interim small.toml b.csv {LOOK} --overwrite"),
    "simulate": (f"simulate {RUN} --trials 4", f"simulate {RUN} --trials 8"),
    "calibrate": (f"calibrate {RUN} --trials 4", f"calibrate {RUN} --trials 8"),
    "search": tuple(f"search {RUN} --trials 4 --vary sample_size={n}" for n in ("200,300", 250)),
    "replay": tuple(
        f"replay run --scenario null --method all --overwrite --trial {n}" for n in (0, 1)
    ),
    "validate": ("", "validate --overwrite"),
}


@pytest.fixture(autouse=True)
def _one_quick_check(monkeypatch):
    checks = [Check("Boundaries", "Lan and DeMets.", lan_demets)]
    monkeypatch.setattr("fkjax.workflows.validation.all_checks", lambda *_, **__: checks)


@pytest.mark.parametrize(("before", "killed"), COMMANDS.values(), ids=COMMANDS)
def test_the_folder_is_all_old_or_all_new_and_the_command_then_succeeds(
    command, tmp_path, before, killed
):
    study = CERTIFIED.replace(
        scenarios={"null": CERTIFIED.scenarios["null"]},
        methods={"all": {"method": "all-comers", "design": {"looks": [300]}}},
    )
    (tmp_path / "small.toml").write_text(study_text(study))
    trial().to_csv("a.csv", index=False)
    trial(lambda x, z: 0 * x).to_csv("b.csv", index=False)
    if "replay" in killed:
        command(*f"simulate {RUN} --trials 4 --out run".split())

    def run(line, folder):
        status, _, errors = command(*line.split(), "--out", folder)
        assert status == 0, errors

    (out := tmp_path / "out").mkdir()
    (out / "design-a.toml").write_text("mine")
    if before:
        run(before, out)
    old = shown(out)
    states = at_each_step(out, lambda folder: run(killed, folder))
    new = shown(out)
    assert new != old
    assert new["design-a.toml"] == b"mine"
    assert all(shown(state) in (old, new) for state in states)

    # Running it again is dear, so only from either side of the turn.
    turn = [shown(state) for state in states].index(new)
    for state in states[turn - 1 : turn + 1]:
        run(killed, state)
        assert shown(state).keys() == new.keys()
    for state in states:
        shutil.rmtree(state)


@pytest.mark.parametrize(
    "line",
    [
        "init out/a.toml",
        "protocol osa-certified --method certified --out out/a.docx",
        "screen a.nc a.csv --out out/a.csv",
    ],
)
def test_so_is_a_single_file(command, tmp_path, line):
    trial().to_csv("a.csv", index=False)
    fit(trial()).save(tmp_path / "a.nc")
    (out := tmp_path / "out").mkdir()
    (tmp_path / line.split()[-1]).write_text("old")
    old = shown(out)
    states = at_each_step(out, lambda _: command(*line.split(), "--overwrite"))
    assert (new := shown(out)) != old
    assert all(shown(state) in (old, new) for state in states)
