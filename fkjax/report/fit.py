"""The report of one finished trial."""

import pandas as pd
from matplotlib.figure import Figure

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.notes import is_grave
from fkjax.plots import gallery
from fkjax.posterior import menu, review, summary
from fkjax.report import patients, phrases
from fkjax.report.pages import render


def fit_report(
    posterior: Posterior, source: str, figures: dict[str, Figure], priors: pd.DataFrame | None
) -> str:
    """`figures` are the gallery's, and `priors` is any table of sensitivity."""
    fit, subspace = fit_of(posterior), posterior.subspace()
    coding, varying = fit.data.coding, fit.model.predictive_biomarkers
    claim = summary.claim_parts(fit)
    return render(
        "fit.html",
        coding=coding,
        varying=", ".join(map(coding.naming.label, varying)),
        heading=summary.heading(fit),
        warnings=[note.text for note in fit.data.notes if is_grave(note)]
        + [*filter(None, [fit.convergence.problem])],
        notes=[note.text for note in fit.data.notes if not is_grave(note)],
        claim=claim,
        menu=menu.menu_parts(fit),
        estimates=menu.estimate_parts(fit),
        edges=[] if fit.claim else summary.threshold_parts(fit, subspace),
        appendix=summary.APPENDIX,
        findings=summary.findings(fit, subspace),
        flow=summary.flow_parts(fit),
        baseline=patients.baseline_by_arm(fit.model, fit.data),
        outcomes=patients.outcomes_by_arm(fit.data),
        forest=review.forest_parts(fit, posterior.forest()),
        priors=[] if priors is None else review.sensitivity_parts(fit, priors),
        model=summary.model_parts(fit),
        plan=phrases.model_rows(posterior.model, coding.family),
        figures=figures,
        curves={name: each for name, each in figures.items() if gallery.shows_effect(name)},
        map=gallery.MAP,
        source=f"{source} (SHA-256 {fit.data.checksum}), with seed {fit.seed}",
    )
