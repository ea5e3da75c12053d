import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import fkjax
from fkjax.study.files import study_text
from tests.examples import STUDY, trial

FIT = ["fit", "data.csv", "--outcome", "y", "--treatment", "arm"]


@pytest.fixture(autouse=True)
def _files(tmp_path):
    trial().to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "small.toml").write_text(study_text(STUDY))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "--spline", "age"], "unknown column 'age'"),
        ([*FIT, "--spline", "x*"], "Write a product as"),
        ([*FIT, "--cutoff", "x"], "as in hb=60"),
        ([*FIT, "--cutoff", "x=1", "--method", "fk"], "need the method 'cutoff'"),
        ([*FIT, "--degree", "7"], "degree"),
        ([*FIT, "--draws", "0"], "draws"),
        ([*FIT, "--seed", "-1"], "seed"),
        ([*FIT, "--at", "absent.csv"], "absent.csv does not exist"),
        ([*FIT, "--out", "data.csv"], "a file is in the way"),
        (["simulate", "ossa", "--out", "run"], "Did you mean 'osa'"),
        (["simulate", "data.csv", "--out", "run"], "not valid TOML"),
        (["simulate", "small.toml", "--out", "run", "--method", "fk"], "unknown method 'fk'"),
        (["simulate", "small.toml", "--out", "run", "--trials", "0"], "trials"),
        (
            ["search", "small.toml", "--method", "bma", "--out", "s", "--vary", "alpha"],
            "list of values",
        ),
        (["replay", ".", "--scenario", "1", "--method", "fk", "--trial", "0"], "holds no run"),
        (["screen", ".", "data.csv"], "no saved analysis"),
        (["screen", ".", "data.csv", "--out", "list.xlsx"], "writes CSV"),
        (["screen", ".", "data.csv", "--out", ".", "--overwrite"], "is a folder"),
        (
            [*FIT, "--spline", "z", "--at", "data.csv", "--draws", "0"],
            "line 2: 'F' is not a number",
        ),
        (["init", "small.toml"], "exists already"),
    ],
)
def test_bad_input_gets_one_line(command, arguments, message):
    status, output, errors = command(*arguments)
    assert (status, output) == (2, "")
    assert errors.startswith("error: ")
    assert errors.count("\n") == 1
    assert message in errors


def test_init_then_check(command):
    assert command("init")[0] == 0
    status, output, _ = command("check", "study.toml", "--no-timing")
    assert status == 0
    assert "0.427" in output  # P(marker > 22) for the starter's truncated lognormal
    path = Path("study.toml")
    path.write_text(
        path.read_text()
        .replace("lower_is_better = true", "lower_is_better = false")
        .replace("0.5 - 4", "-4")
    )
    assert "No one benefits" in command("check", "study.toml", "--no-timing")[2]


def test_simulate_then_replay(command):
    cell = "--scenario", "sharp", "--method", "cutoff"
    status, output, _ = command("simulate", "small.toml", "--out", "run", "--trials", 5, *cell)
    assert (status, "1.000 (0.000)" in output) == (0, True)
    measures = ["power", "accuracy", "expected_n", "exact_detection", "inclusive_detection"]
    wanted = {"scenario", "method", "trials", *measures, *(f"{name}_se" for name in measures)}
    assert wanted <= set(pd.read_csv("run/summary.csv"))
    status, _, errors = command("replay", "run", *cell, "--trial", 3, "--out", "three")
    assert (status, errors) == (0, "")
    assert len(pd.read_csv("three/look-1.csv")) == pd.read_csv("run/trials.csv")["n"][3]


def test_check_estimates_the_run_time(command, tmp_path):
    study = STUDY.replace(methods={"cutoff": STUDY.methods["cutoff"]})
    (tmp_path / "small.toml").write_text(study_text(study))
    assert (
        "Expected run time for 50,000 trials"
        in command("check", "small.toml", "--trials", 50_000)[1]
    )


def test_fit_saves_itself_and_its_plots(command, tmp_path):
    model = "--spline", "x", "--binary", "z", "--candidate-knots", 3
    status, output, _ = command(*FIT, *model, "--out", "fit")
    assert status == 0
    assert output.strip() == fkjax.load("fit").summary()
    pictures = {path.stem for path in (tmp_path / "fit").glob("*.png")}
    others = {"forest", "biomarkers", "inclusion", "knots", "traces"}
    assert pictures == {"effect-x", "effect-z"} | others
    for name in ("analysis.nc", "summary.txt", "report.html", "forest.csv", "biomarkers.png"):
        assert f"{name} exists already" in command(*FIT, *model, "--out", "fit")[2]
        (tmp_path / "fit" / name).unlink()
    (tmp_path / "fit" / "effect-age.png").touch()
    status, _, errors = command(*FIT, *model, "--out", "fit", "--overwrite")
    assert (status, "not of this fit: effect-age.png." in errors) == (0, True)


def test_the_real_process_survives_an_ascii_terminal(tmp_path):
    arguments = [sys.executable, "-m", "fkjax", *FIT, "--spline", "ΔHR"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("error: data.csv: unknown column")
