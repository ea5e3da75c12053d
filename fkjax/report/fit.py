"""The report of one finished trial, and the sections that a look's report shares with it."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.notes import is_grave
from fkjax.plots import gallery
from fkjax.posterior import menu, review, summary
from fkjax.posterior.record import Fit
from fkjax.posterior.subspace import Subspace
from fkjax.report import patients, phrases
from fkjax.report.pages import render


def fit_report(
    posterior: Posterior, source: str, figures: dict[str, Figure], priors: pd.DataFrame | None
) -> str:
    """`figures` are the gallery's, and `priors` is any table of sensitivity."""
    fit, subspace = fit_of(posterior), posterior.subspace()
    coding, varying = fit.data.coding, fit.model.predictive_biomarkers
    return render(
        "fit.html",
        **shared_sections(fit, subspace, figures),
        coding=coding,
        varying=", ".join(map(coding.naming.label, varying)),
        heading=summary.heading(fit),
        warnings=[note.text for note in fit.data.notes if is_grave(note)]
        + [*filter(None, [fit.convergence.problem])],
        claim=summary.claim_parts(fit),
        menu=menu.menu_parts(fit),
        findings=summary.findings(fit, subspace),
        flow=summary.flow_parts(fit),
        forest=review.forest_parts(fit, posterior.forest()),
        priors=[] if priors is None else review.sensitivity_parts(fit, priors),
        source=f"{source} (SHA-256 {fit.data.checksum}), with seed {fit.seed}",
    )


def shared_sections(fit: Fit, subspace: Subspace, figures: dict[str, Figure]) -> dict[str, Any]:
    """By their names in the templates."""
    return {
        "notes": [note.text for note in fit.data.notes if not is_grave(note)],
        "estimates": menu.estimate_parts(fit),
        "edges": [] if fit.claim else summary.threshold_parts(fit, subspace),
        "baseline": patients.baseline_by_arm(fit.model, fit.data),
        "outcomes": patients.outcomes_by_arm(fit.data),
        "appendix": summary.APPENDIX,
        "model_rows": phrases.model_rows(fit.model, fit.data.coding.family),
        "model": summary.model_parts(fit),
        "figures": figures,
        "curves": {name: each for name, each in figures.items() if gallery.shows_effect(name)},
        "map": gallery.MAP,
    }
