"""Prints pip's constraints for the lowest versions that the package declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for need in (*project["dependencies"], *extras["formats"], *extras["dask"]):
    print(need.replace(">=", "=="))
