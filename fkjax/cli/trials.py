"""Commands for a real trial's data."""

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import fkjax
from fkjax.cli.options import (
    DataFile,
    Device,
    Family,
    Folder,
    Json,
    Method,
    Overwrite,
    Seed,
    StudyName,
    arguments,
    flags,
    repeated,
)
from fkjax.errors import InputError
from fkjax.io import files
from fkjax.tables.options import Reading, Selection

if TYPE_CHECKING:
    from fkjax.analyses.posterior import Posterior
    from fkjax.tables.table import Table

WITHHELD_STATUS = 3
Many = list[str] | None
Draws = Annotated[int, Option(help="Draws to keep from each chain.")]
DespiteDoubts = Annotated[
    str | None,
    Option(metavar="REASON", help="Go on although the data are in doubt. The result records it."),
]


@flags(Reading)
def fit(
    context: typer.Context,
    data: DataFile,
    outcome: Annotated[str, Option(metavar="COL")],
    treatment: Annotated[str, Option(metavar="COL")],
    splines: Annotated[
        Many, repeated("COL", "A continuous biomarker, or 'a*b'.", "--spline")
    ] = None,
    binaries: Annotated[Many, repeated("COL", "A two-valued biomarker.", "--binary")] = None,
    factors: Annotated[Many, repeated("COL", "One with three or more levels.", "--factor")] = None,
    cutoffs: Annotated[Many, repeated("COL=VALUE", "A biomarker's cutoff.", "--cutoff")] = None,
    prognostic_only: Annotated[Many, repeated("COL", "One of those, to adjust for only.")] = None,
    method: Annotated[
        str | None, Option(help="fk-bma (the default), fk, cutoff or all-comers.")
    ] = None,
    degree: Annotated[int | None, Option(help="Of the splines: 1 (the default) to 3.")] = None,
    candidate_knots: Annotated[int | None, Option(help="For each spline. Default: 5.")] = None,
    term_rate: Annotated[float | None, Option(help="Prior rate of terms. Default: 3.")] = None,
    knot_rate: Annotated[float | None, Option(help="Prior rate of knots. Default: 3.")] = None,
    coef_variance: Annotated[
        float | None,
        Option(help="A prior variance in the outcome's units. Default: scaled to the data."),
    ] = None,
    predictive_scale: Annotated[
        float | None, Option(help="Prior SD of the effect's coefficients. Default: 1.")
    ] = None,
    prognostic_scale: Annotated[
        float | None, Option(help="Prior SD of the others. Default: the family's.")
    ] = None,
    lower_is_better: Annotated[
        bool | None,
        Option(
            "--lower-is-better/--higher-is-better",
            help="Unless it is given, a Gaussian outcome is to rise and a hazard to fall.",
        ),
    ] = None,
    chains: int = 4,
    draws: Draws = 1000,
    seed: Seed = 0,
    at: Annotated[Path | None, Option(metavar="FILE", help="Patients to give effects for.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save the fit and a report.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    family: Family = "gaussian",
    utilities: Annotated[
        list[float] | None, repeated("NUMBER", "Of an ordinal level, in their order.", "--utility")
    ] = None,
    certify: Annotated[bool, Option("--certify", help="Certify who benefits.")] = False,
    type1: Annotated[
        float | None, Option(help="The one-sided level at which to certify. Default: 0.025.")
    ] = None,
    despite_doubts: DespiteDoubts = None,
    subgroups: Annotated[
        Many, repeated("FORMULA", "One to certify, and to show in the forest.", "--subgroup")
    ] = None,
    sensitivity: Annotated[bool, Option("--sensitivity", help="Refit under other priors.")] = False,
    device: Device = "auto",
    **typed: Any,
) -> None:
    """Fit one trial's data, and say who benefits."""
    options = arguments(context, "data", "at", "out", "overwrite", "as_json", "sensitivity")
    options |= {"cutoffs": _cutoffs(cutoffs)} if cutoffs else {}
    patients = _read_patients(at, options) if at else None
    if out:
        from fkjax.workflows.fit_folder import claim_folder, write_folder

        claim_folder(out, overwrite, sensitivity, bool(certify or subgroups or type1))
    posterior = fkjax.fit(data, **options)
    priors = posterior.sensitivity() if sensitivity else None
    if out:
        write_folder(posterior, out, data.name, priors)
        print(f"Saved the fit and its plots in {out}. See report.html there.", file=sys.stderr)
    _show(posterior, as_json, patients, priors)


@flags(Reading)
def interim(
    context: typer.Context,
    study: StudyName,
    data: DataFile,
    method: Method,
    out: Folder,
    look: Annotated[int | None, Option(help="Which of the design's looks this is, from 1.")] = None,
    previous: Annotated[Path | None, Option(metavar="DIR", help="The last analysis.")] = None,
    draws: Draws = 2000,
    seed: Annotated[int | None, Option(help="Default: the design's, or else 0.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    overrun: Annotated[bool, Option("--overrun", help="Add what came after a stop.")] = False,
    extra: Annotated[
        bool, Option("--extra", help="An unplanned look, for futility alone.")
    ] = False,
    final: Annotated[bool, Option("--final", help="End the trial with these data.")] = False,
    enrolled: Annotated[
        str | None,
        Option(metavar="FORMULA", help="Who really entered since the last look, or everyone."),
    ] = None,
    reason: Annotated[
        str | None, Option(metavar="TEXT", help="Why the trial left its plan.")
    ] = None,
    elapsed: Annotated[
        float | None, Option(metavar="TIME", help="Since the trial opened, in the study's unit.")
    ] = None,
    despite_doubts: DespiteDoubts = None,
    device: Device = "auto",
    **typed: Any,
) -> None:
    """Apply a study's model and rules to the patients so far. Status 3 means no decision."""
    result = fkjax.interim(study, data, **arguments(context, "study", "data", "as_json"))
    _show(result, as_json, None)
    print(
        f"\nSee {out / 'report.html'}, which is for the committee alone. Beside it, "
        "open-report.html and eligibility.json keep the blind.",
        file=sys.stderr,
    )
    if result.decision.action == "withheld":
        raise typer.Exit(WITHHELD_STATUS)


@flags(Selection, "rows_are_patients")
def screen(
    context: typer.Context,
    analysis: Annotated[
        Path,
        Argument(
            metavar="DIR", help="A folder that interim or fit wrote, or its eligibility.json."
        ),
    ],
    candidates: Annotated[Path, Argument(metavar="CANDIDATES", help="One row for each candidate.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write here, not to the screen.")
    ] = None,
    overwrite: Overwrite = False,
    **typed: Any,
) -> None:
    """Give each candidate's eligibility, probability of benefit and expected effect, as CSV.

    From eligibility.json, it gives the eligibility alone.
    """
    from fkjax.analyses.candidates import decimal_mark, read_candidates, screened, screener_of
    from fkjax.analyses.posterior import fit_of

    if out:
        if out.suffix.lower() not in ("", ".csv", ".txt"):
            raise InputError(f"screen writes CSV, not {out.suffix}. Name the file {out.stem}.csv.")
        files.refuse_to_replace_input(out, candidates, *typed["join"] or ())
        files.refuse_to_replace(out, overwrite)
    options = arguments(context, "analysis", "candidates", "out", "overwrite")
    screener = screener_of(analysis)
    given = read_candidates(screener, candidates, Selection(**options))
    table = screened(screener, given)
    results = table.iloc[:, given.frame.shape[1] :]
    for name in results.select_dtypes(float):  # the candidates' own figures stay whole
        table[name] = results[name].map(lambda value: float(f"{value:.5g}"))
    style = {"digits": None, "decimal": decimal_mark(screener, given)}
    unblinded = isinstance(screener, fkjax.Posterior)
    files.write_frame(out or sys.stdout, table, private=unblinded, **style)
    counts = f"Eligible: {results.iloc[:, 0].sum():,} of {len(table):,}."
    if isinstance(screener, fkjax.Posterior):
        outside = results.filter(like="outside_range").sum().item()
        counts += f" Outside the fitted range: {outside:,}."
        counts = f"{fit_of(screener).data.coding.describe()} {counts}"
    print(counts, file=sys.stderr)


def _cutoffs(texts: list[str]) -> dict[str, float]:
    cutoffs = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        if not (
            name.strip() and re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", value)
        ):
            raise InputError(f"cannot read --cutoff {text!r}. Write it as in hb=60 or hb=7.5.")
        if name.strip() in cutoffs:
            raise InputError(f"--cutoff names {name.strip()!r} twice. A biomarker has one cutoff.")
        cutoffs[name.strip()] = float(value)
    return cutoffs


def _read_patients(path: Path, options: dict[str, Any]) -> "Table":
    """Checked as far as can be, so that a fault costs no fit."""
    from fkjax.model.spec import mentioned, with_exact_names
    from fkjax.tables.table import read_table

    style: Any = {name: options.get(name) for name in ("encoding", "decimal")}
    Selection(**style)  # which checks them
    settings = {name: x for name, x in options.items() if name in fkjax.Model.model_fields}
    table = read_table(path, columns=mentioned(settings), **style)
    model = fkjax.Model(**with_exact_names(settings, table.has))
    for name in model.predictive_biomarkers:
        (table.labels if name in model.binary_biomarkers + model.factors else table.numbers)(name)
    return table


def _show(posterior: "Posterior", as_json: bool, at: Any, priors: Any = None) -> None:
    from fkjax.analyses.posterior import fit_of
    from fkjax.posterior import review, summary

    if as_json:
        print(fit_of(posterior).data.coding.describe(), file=sys.stderr)
        more = {} if priors is None else {"sensitivity": priors.reset_index().to_dict("records")}
        print(json.dumps(posterior.to_dict(at) | summary.plain(more)))
        return
    # The notes were shown as warnings. Those above a decision stay, unless that shows them twice.
    shown = {*posterior.notes}
    if sys.stdout.isatty() and sys.stderr.isatty():
        shown |= {f"Warning: {note}" for note in posterior.notes}
    print("\n\n".join(part for part in posterior.summary().split("\n\n") if part not in shown))
    if priors is not None:
        print(f"\n{summary.as_text(review.sensitivity_parts(fit_of(posterior), priors))}")
    if at is not None:
        effects = posterior.effect(at).set_axis([at.row_label(row) for row in range(len(at))])
        print(f"\nEffects at {at.name}:\n{effects.to_string(float_format='{:.4g}'.format)}")
