"""The protocol says what the study will do."""

import html
import re

import docx
import pytest

import fkjax
from fkjax import InputError
from fkjax.study.files import study_text
from fkjax.study.world import World
from tests.engine import planning
from tests.examples import BINARY, CERTIFIED, STUDY, SURVIVAL, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")


def words(path):
    if path.suffix == ".html":
        text = html.unescape(re.sub(r"(?s)<head>.*</head>|<[^>]*>", " ", path.read_text("utf-8")))
    else:
        text = " ".join(each.text or "" for each in docx.Document(path).element.xpath("//w:t"))
    return " ".join(text.split())


@pytest.mark.parametrize("suffix", [".docx", ".html"])
def test_it_has_the_designs_own_figures(tmp_path, suffix):
    study = planning.everything("survival", "subgroups", 0.025)
    study = study.vary("cutoff", seed=77, futility=0.85, futility_power=0.15, assumed_benefit=0.5)
    study = study.replace(name="A <b>&\x07 trial")
    text = words(fkjax.protocol(study, method="cutoff", out=tmp_path / f"new/p{suffix}"))
    menu = World(study).test("cutoff").menu
    for name, limits in zip(menu.names, menu.boundaries.T, strict=True):
        assert re.search(rf"{name} [\d. ]+ " + " ".join(f"{z:.3f}" for z in limits), text)
    for phrase in (
        "A <b>&",
        "at most 420 patients",
        "A stage with under 10 of a subgroup's events cannot certify it",
        "below 0 exceeds 0.85, or if the predictive power is below 0.15",
        "the fewest events, from 30 to 140, that give a conditional power of 0.8",
        "The trial ends within 28 units of time, and enrolment within 27.5",
        "assumes a hazard ratio of 0.607",
        "Seed of each look 77",
        f"fkjax {fkjax.__version__}",
        "[Sponsor to fill in: the disease",
        "giving that run to fkjax protocol (--run)",
    ):
        assert phrase in text


@pytest.mark.parametrize(
    ("study", "method", "has", "lacks"),
    [
        (STUDY, "bma", "known only by simulation", "menu"),
        (STUDY, "all", "one analysis", "Futility"),
        (BINARY, "cutoff", "are permuted", "certified"),
        (CERTIFIED, "cutoff", "under 5 of a subgroup's outcomes in an arm cannot", "events cannot"),
        (
            SURVIVAL.vary("bma", enrichment=False, futility=1),
            "bma",
            "no stop for futility",
            "narrow",
        ),
    ],
)
def test_it_says_nothing_of_what_a_design_lacks(tmp_path, study, method, has, lacks):
    text = words(fkjax.protocol(study, method=method, out=tmp_path / "p.html"))
    assert has in text
    assert lacks not in text


def test_a_run_must_be_of_the_same_design(command, tmp_path):
    row = simulate(
        CERTIFIED, methods="cutoff", scenarios="step", trials=16, out="run"
    ).summary.iloc[0]
    (tmp_path / "s.toml").write_text(study_text(CERTIFIED))
    arguments = "protocol", "s.toml", "--method", "cutoff", "--run", "run", "--out", "p.docx"
    assert command(*arguments)[0] == 0
    text = words(tmp_path / "p.docx")
    assert f"step 16 {row['power']:.3f} ({row['power_se']:.3f})" in text
    assert "this run has no null scenario" in text
    runs = [run for each in docx.Document("p.docx").paragraphs for run in each.runs]
    assert all(bool(run.font.highlight_color) == ("Sponsor to" in run.text) for run in runs)
    assert "exists already" in command(*arguments)[2]

    for study, method, out, message in [
        (CERTIFIED.vary("cutoff", futility=0.9), "cutoff", "q.html", r"design\.futility differs"),
        (CERTIFIED, "bma", "q.html", "no trials of method 'bma'"),
        (CERTIFIED, "cutoff", "q.pdf", r"q\.docx for Word"),
    ]:
        with pytest.raises(InputError, match=message):
            fkjax.protocol(study, method=method, run="run", out=out)
    assert not list(tmp_path.glob("q.*"))
