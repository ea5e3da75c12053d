import ast
import subprocess
import sys
from pathlib import Path

import fkjax

LAYERS = [
    *("errors", "runtime", "compiling", "settings", "io", "model", "kernels", "trial", "study"),
    *("analysis", "numpyro", "plots", "report", "workflows", "cli", "__main__", "__init__"),
]


def test_imports_point_one_way():
    root, checked = Path(fkjax.__file__).parent, 0
    for path in root.rglob("*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fkjax."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, (path, node.module)
                checked += 1
    assert checked > 100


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
