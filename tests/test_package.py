import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import fkjax
from fkjax.cli import app
from fkjax.study.columns import DataColumns
from fkjax.tables.options import Reading


def test_importing_changes_no_setting_and_leaves_heavy_libraries_alone():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import fkjax
assert "pandas" not in sys.modules
[getattr(fkjax, name) for name in fkjax.__all__]
assert before == (dict(jax.config.values), dict(os.environ))
assert not {"arviz", "matplotlib", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_command_can_still_limit_numpys_threads_once_it_is_imported():
    script = "import sys, fkjax.cli; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_reading_option_is_a_keyword_a_flag_and_a_setting():
    commands = typer.main.get_command(app).commands
    for verb in ("fit", "interim"):
        assert {*Reading.model_fields} <= {*inspect.signature(getattr(fkjax, verb)).parameters}
        assert {*Reading.model_fields} <= {each.name for each in commands[verb].params}
    assert {*Reading.model_fields} <= {*DataColumns.model_fields}


@pytest.mark.skipif(sys.platform == "win32", reason="CI's script is for bash")
def test_ci_finds_a_python_or_says_that_it_has_none(tmp_path):
    script = (Path(__file__).parents[1] / ".ci" / "run").read_text("utf-8")
    function = re.search(r"^find_python\(\) {.*?^}", script, re.M | re.S)[0]
    (tmp_path / "python9.8").symlink_to(sys.executable)
    calls = "find_python 9.8 || echo python3; find_python 9.9 || echo python3"
    found = subprocess.check_output(["bash", "-c", f"PATH={tmp_path}; {function}; {calls}"])
    assert found.split() == [b"python9.8", b"python3"]


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("benchmarks/*.py")), ids=lambda p: p.stem
)
def test_what_a_benchmark_takes_from_fkjax_is_there(path):
    """CI runs none of them, so a new name in the source could leave one broken."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("fkjax", "tests")):
            exec(ast.unparse(node), {})
