"""A fit's folder: the analysis, its summary, its report, its tables and its plots."""

import re
from pathlib import Path

import pandas as pd

from fkjax.analyses.posterior import Posterior
from fkjax.errors import InputError, warn
from fkjax.io import files
from fkjax.io.folders import Outputs
from fkjax.plots import gallery
from fkjax.plots.style import save
from fkjax.posterior.saved import FILE_NAME
from fkjax.report.fit import fit_report

_TABLES = FILE_NAME, "summary.txt", "report.html", "forest.csv"
_MENU = "menu.csv"


def claim_folder(out: Path, overwrite: bool, sensitivity: bool, certify: bool) -> None:
    """Before the fit, so that a refusal costs none."""
    folder = files.make_folder(out)
    if (folder / "decision.json").exists():
        raise InputError(f"{out} holds an interim decision. Give the fit a folder of its own.")
    names = [*_TABLES, *["sensitivity.csv"] * sensitivity, *[_MENU] * certify, *_plots_in(folder)]
    Outputs(folder, "analysis").require_free(names, overwrite)


def write_folder(posterior: Posterior, out: Path, source: str, priors: pd.DataFrame | None) -> None:
    """`priors` is any table of sensitivity."""
    figures, boxed = dict(gallery.all_figures(posterior)), False
    plots = {re.sub(r"[^\w.-]", "_", name) + ".png": each for name, each in figures.items()}
    with Outputs(out, "analysis").rewritten(private=True) as new:
        posterior.save(new / FILE_NAME)
        files.write_text(new / "summary.txt", posterior.summary() + "\n")
        files.write_text(new / "report.html", fit_report(posterior, source, figures, priors))
        files.write_frame(new / "forest.csv", posterior.forest().reset_index())
        if "menu" in figures:
            files.write_frame(new / _MENU, posterior.menu().reset_index())
        if priors is not None:
            files.write_frame(new / "sensitivity.csv", priors.reset_index())
        for name, figure in plots.items():
            with files.replacing(new / name) as partial:
                boxed |= not save(figure, partial, format="png", dpi=150)
    if boxed:
        warn(
            "The plots' font lacks some letters of your names, which show as boxes. Name a font "
            "that has them as font.family in a matplotlibrc file, or rename the columns."
        )
    others = [name for name in _plots_in(out) if name not in plots]
    others += ["sensitivity.csv"] * (priors is None and (out / "sensitivity.csv").exists())
    others += [_MENU] * ("menu" not in figures and (out / _MENU).exists())
    if others:
        warn(f"{out} also holds files that are not of this fit: {', '.join(others)}.")


def _plots_in(folder: Path) -> list[str]:
    folder = folder.expanduser()
    return sorted(path.name for name in gallery.NAMES for path in folder.glob(f"{name}.png"))
