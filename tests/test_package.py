import subprocess
import sys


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
