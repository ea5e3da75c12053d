"""A fit's folder: the analysis, its summary, its report, its tables and its plots."""

import re
from pathlib import Path

import pandas as pd

from fkjax.errors import InputError, warn
from fkjax.io import files
from fkjax.plots import gallery
from fkjax.plots.style import save
from fkjax.posterior.posterior import Posterior
from fkjax.report.fit import fit_report

_FILES = "analysis.nc", "summary.txt", "report.html", "forest.csv", "sensitivity.csv"


def claim_folder(out: Path, overwrite: bool) -> None:
    """Before the fit, so that a refusal costs none."""
    folder = files.make_folder(out)
    if (folder / "decision.json").exists():
        raise InputError(f"{out} holds an interim decision. Give the fit a folder of its own.")
    for path in (*(folder / name for name in _FILES), *_plots_in(folder)):
        files.refuse_to_replace(path, overwrite)


def write_folder(
    posterior: Posterior, out: Path, overwrite: bool, source: str, priors: pd.DataFrame | None
) -> None:
    """`priors` is any table of sensitivity."""
    figures = dict(gallery.all_figures(posterior))
    posterior.save(out, overwrite=overwrite)
    files.write_text(out / "summary.txt", posterior.summary() + "\n")
    files.write_text(out / "report.html", fit_report(posterior, source, figures, priors))
    files.write_frame(out / "forest.csv", posterior.forest().reset_index())
    if priors is None:
        (out.expanduser() / "sensitivity.csv").unlink(
            missing_ok=True
        )  # of the fit that is replaced
    else:
        files.write_frame(out / "sensitivity.csv", priors.reset_index())
    stale, boxed = {path.name for path in _plots_in(out)}, False
    for name, figure in figures.items():
        path = out / (re.sub(r"[^\w.-]", "_", name) + ".png")
        with files.replacing(path) as partial:
            boxed |= not save(figure, partial, format="png", dpi=150)
        stale.discard(path.name)
    if boxed:
        warn(
            "The plots' font lacks some letters of your names, which show as boxes. Name a font "
            "that has them as font.family in a matplotlibrc file, or rename the columns."
        )
    if stale:
        warn(f"{out} also holds plots that are not of this fit: {', '.join(sorted(stale))}.")


def _plots_in(folder: Path) -> list[Path]:
    folder = folder.expanduser()
    return sorted(path for name in gallery.NAMES for path in folder.glob(f"{name}.png"))
