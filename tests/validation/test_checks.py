"""The checks of `validate`: they pass, they can fail, and the report tells which."""

import jax
import pandas as pd
import pytest

from fkjax.kernels import jump, knot_moves, walk
from fkjax.validation import samplers
from fkjax.validation.checks import Check, all_checks
from fkjax.validation.comparison import Comparison
from fkjax.workflows import validation
from tests.examples import simulate, slow
from tests.kernels.chains import without_hastings_ratio

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

CHECKS = {check.name: check for check in all_checks(simulate)}
JUMPS = "Joint jumps alone"
NAMES = ("Boundaries", "The randomisation test on tiny trials", slow(JUMPS))


def failures(comparisons):
    comparisons = list(comparisons)
    assert comparisons
    return [each for each in comparisons if not each.passed]


@pytest.mark.parametrize("name", NAMES)
def test_a_check_passes(name):
    """CI runs them all, through `fkjax validate`."""
    assert failures(CHECKS[name].run()) == []


@pytest.mark.slow
def test_the_layout_of_a_gpu_passes():
    assert failures(samplers.simulated("binary-bma", pooled=True)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "move"),
    [(JUMPS, "redraw"), ("Moves of one cubic term alone", "redraw"), (JUMPS, "birth")],
)
def test_a_move_without_its_hastings_ratio_fails(monkeypatch, name, move):
    monkeypatch.setattr(knot_moves, move, without_hastings_ratio(getattr(knot_moves, move)))
    assert failures(CHECKS[name].run())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "module"), [(JUMPS, jump), ("Moves of one linear term alone", walk)]
)
def test_a_tempered_acceptance_ratio_fails(monkeypatch, name, module):
    accept = module.metropolis
    monkeypatch.setattr(module, "metropolis", lambda u, log_ratio: accept(u, 0.8 * log_ratio))
    assert failures(CHECKS[name].run())


@pytest.mark.parametrize("found", [1.2, float("nan")])
def test_the_command_reports_each_check_and_fails_if_any_does(
    command, monkeypatch, tmp_path, found
):
    checks = [CHECKS["Boundaries"]]
    monkeypatch.setattr(validation, "all_checks", lambda *_, **__: checks)
    status, output, _ = command("validate", "--out", "good")
    assert (status, output.splitlines()[0]) == (0, "All 1 checks passed, with 11 figures.")
    page = (tmp_path / "good" / "report.html").read_text("utf-8")
    assert all(part in page for part in ("2.6686", "Lan and DeMets", f"jax {jax.__version__}"))
    assert "FAILED" not in page
    assert "exists already" in command("validate", "--out", "good")[2]

    checks += [
        Check("Off", "", lambda: [Comparison("x", 1, found, 0.1)]),
        Check("Lost", "", lambda: 1 / 0),
    ]
    status, output, _ = command("validate", "--out", "bad")
    assert (status, output.splitlines()[0]) == (1, "2 of 3 checks FAILED: Off; Lost.")
    assert "ZeroDivisionError" in (tmp_path / "bad" / "report.html").read_text("utf-8")
    assert list(pd.read_csv(tmp_path / "bad" / "checks.csv")["passed"][-3:]) == [True, False, False]
