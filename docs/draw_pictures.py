"""Draws the tutorials' pictures. Run it in the folder in which their commands were run."""

from pathlib import Path

import fkjax
from fkjax.plots.results import comparison

figures = {
    "comparison": comparison(fkjax.simulate("sized/study.toml", out="run", workers=1)),
    "final": fkjax.plots.menu(fkjax.load("look-2")),
    "menu": fkjax.plots.menu(fkjax.load("fit")),
    "effect": fkjax.plots.effect(fkjax.load("fit")),
    "counts": fkjax.plots.effect(fkjax.load("attacks.nc")),
}
for name, figure in figures.items():
    figure.savefig(Path(__file__).parent / "pictures" / f"{name}.png", dpi=100)
