"""Record the installed release: its interface, and a small sample of all that it stores."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fkjax
from tests.compatibility import interface
from tests.examples import DATA, fit, trial

BATCH = 128
CELL = {"scenarios": "step", "methods": "cutoff", "workers": 1}
CALIBRATION = {"method": "all", "trials": BATCH, "workers": 1}
SEARCH = {"method": "bma", "grid": {"sample_size": [300]}, "trials": 8, "workers": 1}


def record(folder):
    with tempfile.TemporaryDirectory() as scratch:
        text = interface.as_text(interface.shown(interface.describe(Path(scratch))))
    folder.mkdir()  # what was recorded is never replaced
    (folder / "interface.json").write_text(text, encoding="utf-8")

    study = shutil.copy(Path(__file__).with_name("study.toml"), folder)
    fkjax.simulate(study, out=folder / "run", trials=BATCH, **CELL)
    fkjax.calibrate(study, out=folder / "calibration", **CALIBRATION)
    _enriched_trial(study, folder)
    _tested_trial(folder / "times")
    _certified_trial(folder / "certified")
    for bulky in ("**/*report.html", "**/.lock", "calibration/*/*.csv", "*/search/*/*.csv"):
        for path in list(folder.glob(bulky)):
            path.unlink()


def _enriched_trial(study, folder):
    """Two looks with few draws, and the patients of all three."""

    def candidates(n, seed):
        data = trial(lambda x, z: 2 * (x > 0.7) - 0.5, n=n, seed=seed, sd=0.3).round(4)
        return data.assign(arm=np.where(data["arm"], "drug", "placebo"))

    patients, previous = candidates(100, 0), None
    for look in (1, 2):
        options = {"previous": previous, "draws": 200, "out": folder / f"look-{look}"}
        previous = fkjax.interim(study, patients, method="unstopped", look=look, **options)
        assert previous.decision.action == "enrich"
        new = candidates(500, look)
        patients = pd.concat([patients, new[fkjax.screen(previous, new)["eligible"]][:100]])
    patients.to_csv(folder / "patients.csv", index=False)


def _tested_trial(folder):
    """Three looks at times to event. The last keeps only its decision, to be reached again."""
    folder.mkdir()
    study, previous = shutil.copy(Path(__file__).with_name("times.toml"), folder), None
    run = fkjax.simulate(study, trials=1, workers=1)
    trial = fkjax.replay(run, scenario="step", method="cutoff", trial=0)
    for look in (1, 2, 3):
        trial.data(look).to_csv(data := folder / f"look-{look}.csv", index=False)
        options = {"previous": previous, "draws": 200, "out": folder / f"look-{look}"}
        previous = fkjax.interim(study, data, method="cutoff", look=look, **options)
    (folder / "look-3" / "analysis.nc").unlink()


def _certified_trial(folder):
    """A run, a search, two looks with the sites' files, and a fit that is certified."""
    folder.mkdir()
    study, previous = shutil.copy(Path(__file__).with_name("certified.toml"), folder), None
    run = fkjax.simulate(study, out=folder / "run", trials=8, workers=1)
    fkjax.search(study, out=folder / "search", **SEARCH)
    number = run.trials.query("looks == 3")["trial"].iloc[0]
    replayed = fkjax.replay(run, scenario="step", method="bma", trial=number)
    for look in (1, 2, 3):
        replayed.data(look).to_csv(data := folder / f"look-{look}.csv", index=False)
        options = {"previous": previous, "draws": 200, "out": folder / f"look-{look}"}
        previous = fkjax.interim(study, data, method="bma", look=look, **options)
    (folder / "look-3" / "analysis.nc").unlink()

    data = trial(lambda x, z: 2 * z - 1)
    data["z"] = data["z"].map({"M": 1, "F": 2})
    data.round(4).to_csv(folder / "finished.csv", index=False)
    posterior = fit(folder / "finished.csv", subgroups=["z == 2"], draws=200)
    posterior.save(folder / "fit.nc")
    figures = {name: x for name, x in posterior.to_dict().items() if name != "effect"}
    (folder / "fit.json").write_text(json.dumps(figures), encoding="utf-8")


if __name__ == "__main__":
    record(DATA / "formats" / f"release-{fkjax.__version__}")
