"""What a look's folder holds, and what it must not."""

import base64
import hashlib
import html
import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.interim import look_of
from fkjax.analyses.posterior import fit_of
from fkjax.monitoring.eligibility import eligibility_text
from fkjax.monitoring.enrichment import without_values_of
from fkjax.plots.style import panels
from fkjax.posterior.summary import p_text
from fkjax.report.interim import open_report
from fkjax.report.patients import outcomes_by_arm
from fkjax.study.files import study_text
from fkjax.trial.enrichment import Criterion
from tests.examples import CERTIFIED, DATA, RANDOMISED, STUDY, fit, trial
from tests.monitoring.test_conduct import NULL, STEP, look

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")


def words(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]+>", " ", page)).split())


def numbers_in(folder):
    """All of them, in whatever file and form."""
    with xr.open_datatree(folder / "analysis.nc", engine="h5netcdf") as tree:
        arrays = [v.to_numpy() for node in tree.subtree for v in node.variables.values()]
        texts = [str(node.attrs) for node in tree.subtree]
    texts += [words(path.read_text("utf-8")) for path in folder.iterdir() if path.suffix != ".nc"]
    written = np.array(re.findall(r"\d+\.\d+", " ".join(texts)), float)
    return np.abs(np.concatenate([written, *(a.ravel() for a in arrays if a.dtype.kind == "f")]))


@pytest.mark.slow
def test_later_folders_hold_nothing_of_a_patient_who_withdrew(tmp_path):
    study = RANDOMISED.vary("bma", spending=[0, 0, 0.05], futility=1)
    data = STEP[:300].assign(id=lambda d: "patient-" + d["id"].astype(str) + "-here")
    secret = data.loc[7, ["x", "y"]] = [1.0987654321, 12.3456789]  # where the spline ends
    exports, previous = [data[:100], data[:200].drop(7), data.drop(7)], None
    for number, export in enumerate(exports, 1):
        found = look(study, export, number, previous, method="bma", out=tmp_path / str(number))
        previous = tmp_path / str(number)
        held = np.isclose(numbers_in(previous)[:, None], secret, rtol=2e-7, atol=0).any(axis=0)
        assert held.tolist() == [number == 1] * 2
        assert not any(b"patient-7-here" in path.read_bytes() for path in previous.iterdir())
    assert [entry.action for entry in look_of(found).history[:2]] == ["enrich"] * 2
    assert len(look_of(found).stages.withdrawn) == 1

    returned = look_of(look(study, data, 3, tmp_path / "2", method="bma"))
    assert sum(returned.entry.changes["back in the data"]) == 1
    assert np.isfinite(returned.stages.follow_up).sum(axis=1).tolist() == [100, 200, 300]


def test_a_knot_on_a_withdrawn_patients_value_is_blurred(posterior):
    curves, x = fit_of(posterior).curves, np.zeros((1, 2))
    x[0, 0] = curves.knot_values[0, 1]
    basis = without_values_of(Criterion(benefit=fit_of(posterior).benefit), x).benefit.basis
    moved = np.abs(replace(curves, basis=basis).knot_values - curves.knot_values)[0]
    assert (moved[[0, 2]].tolist(), 1e-9 < moved[1] < 0.003) == ([0, 0], True)


def test_the_record_chains_the_looks_and_keeps_what_was_replaced(command, tmp_path):
    (tmp_path / "s.toml").write_text(study_text(RANDOMISED.vary("cutoff", futility=1)))
    for size in (100, 200):
        NULL[:size].to_csv(f"{size}.csv", index=False)

    def run(size, *flags):
        shared = "interim", "s.toml", f"{size}.csv", "--method", "cutoff", "--treated", 1, "--json"
        return json.loads(command(*shared, "--draws", 500, *flags)[1])["history"]

    (tried,) = run(100, "--look", 1, "--out", "one", "--seed", 3)
    (first,) = run(100, "--look", 1, "--out", "one", "--overwrite")
    flags = "--final", "--previous", "one", "--stratum", "z", "--reason", "<No funds>"
    carried, last = run(200, "--out", "two", *flags)
    digests = [
        hashlib.sha256((tmp_path / n).read_bytes()).hexdigest() for n in ("200.csv", "s.toml")
    ]
    assert list(last["checksums"].values()) == [*digests, first["checksum"]]
    assert set(last["departures"]) >= {"skipped", "final", "strata"}
    assert last["settings"] == {
        "method": "cutoff",
        "seed": 0,
        "draws": 500,
        "treated": "1",
        "strata": ["z"],
    }
    (trace,) = carried["replaced"]
    assert (trace["settings"]["seed"], trace["z"], trace["action"]) == (
        3,
        tried["z"],
        tried["action"],
    )

    page = (tmp_path / "two" / "report.html").read_text("utf-8")
    assert "<No funds>" not in page
    for part in ("Final analysis", "committee alone", "<No funds>", "seed 3", first["checksum"]):
        assert part in words(page)
    treated = NULL[:200].query("arm == 1")
    assert f"Mean (SD) {treated['y'].mean():.4g} ({treated['y'].std():.3g})" in words(page)
    assert f"x: median (quartiles) {treated['x'].median():.4g} " in words(page)
    assert not [name for name in re.findall("<th>(.*?)</th>", page) if "_" in name]
    assert "No funds" not in (tmp_path / "two" / "open-report.html").read_text("utf-8")


def test_the_study_can_fix_the_seed():
    study = RANDOMISED.vary("cutoff", seed=7)
    assert look(study, NULL[:100], 1).decision == look(RANDOMISED, NULL[:100], 1, seed=7).decision
    with pytest.raises(InputError, match="fixes the seed at 7"):
        look(study, NULL[:100], 1, seed=8)


@pytest.mark.parametrize(
    "study", [STUDY.vary("cutoff", efficacy=1), CERTIFIED.vary("cutoff", spending=[0, 0, 0.05])]
)
def test_the_open_report_and_the_sites_file_keep_the_blind(study):
    study, texts = study.vary("cutoff", futility=1, enrichment=False), []
    for arm in (STEP["arm"], np.random.default_rng(0).permutation(STEP["arm"])):
        data = STEP.assign(arm=np.where(arm, "drug", "placebo"))[:200]
        first = look(study, data[:100], 1, treated="drug")
        data.loc[:4, "y"], data.loc[190:, "y"] = 0, np.nan
        data["due"] = data.index < 196
        second = look_of(look(study, data.drop(9), 2, first, treated="drug"))
        texts.append(words(open_report(second)) + eligibility_text(second))
    assert texts[0] == texts[1]
    assert not re.search(r"(?i)drug|placebo|treated|control|\bz\b|p-value|benefit", texts[0])
    for part in ("enrolling everyone", "Look 2 199 195 200", "corrected 5", "due 4", "missing 6"):
        assert part in texts[0]


@pytest.mark.parametrize(
    ("study", "method"), [(STUDY, "bma"), (STUDY, "cutoff"), (CERTIFIED, "bma")]
)
@pytest.mark.slow
def test_the_sites_file_screens_as_the_folder_does(study, method, command, tmp_path):
    unstopped = {"efficacy": 1} if study is STUDY else {"spending": [0, 0, 0.05]}
    study, file = study.vary(method, **unstopped), tmp_path / "eligibility.json"
    first = look(study, STEP[:100], 1, method=method)
    file.write_text(eligibility_text(look_of(first)))
    candidates = trial(n=3000, seed=9)[["x", "z"]]
    candidates.loc[:3, "x"] = np.nan, 0.7, -5, 5
    right, found = (fkjax.screen(each, candidates) for each in (first, file))
    assert list(found) == ["x", "z", "eligible"]
    assert found["eligible"][:4].equals(right["eligible"][:4])
    assert 0.1 < right["eligible"].mean() < 0.6
    assert np.mean(found["eligible"] != right["eligible"]) < 0.002
    written = np.array(re.findall(r"\d+\.\d+", text := file.read_text()), float)
    assert len(text) < 1000
    assert not np.isin(written, STEP[["x", "y"]]).any()

    # An extra look has a posterior of its own, but enrolment goes on as before.
    extra = look(
        study,
        STEP[:150].eval("y = y + 3 * arm * (id >= 100)"),
        None,
        first,
        method=method,
        extra=True,
    )
    assert fkjax.screen(extra, candidates)["eligible"].equals(found["eligible"])
    assert json.loads(eligibility_text(look_of(extra)))["eligible"] == json.loads(text)["eligible"]
    assert extra.decision.eligibility == first.decision.eligibility

    (tmp_path / "new.csv").write_text("x;z\n0,1;F\n0,95;m\n")
    assert command("screen", file, "new.csv")[1] == "x;z;eligible\n0,1;F;False\n0,95;m;True\n"
    for damaged in (
        text[:50],
        json.dumps(first.to_dict()),
        text.replace('"eligible": ', '"eligible": 3, "_": '),
    ):
        file.write_text(damaged)
        with pytest.raises(InputError, match="is damaged, or is not"):
            fkjax.screen(file, candidates)


def test_the_sites_file_of_format_1_still_opens():
    candidates = {"marker": [20, 23.3, 60]}
    found = fkjax.screen(DATA / "formats" / "eligibility-1.json", candidates)
    assert found["eligible"].tolist() == [False, True, False]


def test_median_times_match_scipy():
    from fkjax.data.reader import Request, read_data
    from fkjax.families.family import SURVIVAL
    from fkjax.tables.table import read_table

    table = pd.read_csv(DATA / "cases" / "looks" / "events-160.csv")
    request = Request(
        outcome="months", treatment="arm", event="died", family=SURVIVAL, treated="drug"
    )
    found = outcomes_by_arm(read_data(read_table(table), fkjax.Model(), request).data)
    for (_, rows), column in zip(table.groupby("arm"), found.columns[1:], strict=True):
        curve = stats.ecdf(stats.CensoredData.right_censored(rows["months"], rows["died"] == 0)).sf
        halved = curve.probabilities.round(12) <= 0.5
        assert float(found[column][2]) == curve.quantiles[halved.argmax()]


def test_a_p_value_at_its_floor_is_a_limit():
    texts = [p_text(p) for p in (1 / 102_401, 1 / 409_601, 2 / 102_401, 1 / 5121, 1 / 924, 0.5)]
    assert texts == ["< 0.00001", "< 0.00001", "0.00002", "< 0.0002", "0.0011", "0.5"]
    assert p_text(0.0) == "< 0.00001"  # as a huge trial's z gives


@pytest.mark.slow
def test_letters_that_the_font_lacks_reach_the_reader(tmp_path):
    from fkjax.report.pages import _embedded
    from fkjax.workflows.fit_folder import write_folder

    figure, (ax,) = panels(1)
    ax.set_xlabel("年齢")
    kind, image = _embedded(figure).split(";base64,")
    assert (kind, ">年齢</text>" in base64.b64decode(image).decode()) == (
        "data:image/svg+xml",
        True,
    )
    posterior = fit(
        NULL.rename(columns={"y": "血圧"}), outcome="血圧", splines=[], binaries=["z"], draws=100
    )
    with pytest.warns(FkjaxWarning, match="show as boxes"):
        write_folder(posterior, tmp_path, "trial.csv", None)


def test_a_dear_request_says_so_before_it_starts(monkeypatch):
    monkeypatch.setattr("fkjax.posterior.chains._Chains", None)  # so that starting would fail
    warnings.filterwarnings("error", "Sampling")
    sites = trial(n=2000).assign(site=[f"s{k % 200}" for k in range(2000)])
    with pytest.raises(FkjaxWarning, match=r"4,000,000 draws will take about .* minutes and 1\d"):
        fit(NULL, draws=1_000_000)
    with pytest.raises(FkjaxWarning, match="'site' has 200 levels"):
        fit(sites, factors=["site"])
    with pytest.raises(FkjaxWarning, match="100 times"):
        fkjax.simulate(STUDY, draws=100_000)
