"""The manual's code runs as written, each page in an empty folder. Select these with `-m docs`."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def code(page, language):
    return "\n".join(
        re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    )


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg", "XLA_FLAGS": ""}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "not converged" not in done.stdout + done.stderr
    return done.stdout


def require_shown(page, output):
    """Another processor may print other figures, but the same words."""

    def masked(text):
        return " ".join(re.sub(r"-?\d[\d,.]*", "N", text).split())

    for line in code(page, "text").splitlines():
        assert masked(line) in masked(output), line


@pytest.mark.docs
def test_a_trial_is_designed_and_run(tmp_path):
    pages = [ROOT / "docs" / name for name in ("design.md", "run.md")]
    (tmp_path / "apnea.toml").write_text(code(pages[0], "toml"), "utf-8")
    for page in pages:
        require_shown(page, run(["bash", "-e", "-c", code(page, "sh")], tmp_path))


@pytest.mark.docs
def test_a_finished_trial_gives_the_claim_of_the_readme(tmp_path):
    page, readme = ROOT / "docs" / "analyse.md", (ROOT / "README.md").read_text("utf-8")
    shutil.copy(ROOT / "docs" / "examples" / "apnea.csv", tmp_path)
    output = run(["bash", "-e", "-c", code(page, "sh")], tmp_path)
    require_shown(page, output)
    assert code(page, "text").splitlines()[0] in readme
    assert code(page, "sh").strip() in readme.replace("docs/examples/", "").replace("runs/", "")


@pytest.mark.docs
@pytest.mark.parametrize("page", [p for p in PAGES if code(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path):
    (tmp_path / "page.py").write_text(code(page, "python"), "utf-8")
    output = run([sys.executable, "page.py"], tmp_path)
    assert output
    require_shown(page, output)


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def figures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = figures()
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, cwd=tmp_path)
    assert figures() == stored > 0
    assert "not converged" not in str([cell.get("outputs") for cell in notebook.cells])


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_the_reference_is_up_to_date():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run python -m tests.reference"
