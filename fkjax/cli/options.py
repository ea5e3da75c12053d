"""The arguments and options that several commands share."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fkjax.errors import InputError

StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A study file, or a bundled name such as osa-guaranteed.")
]
DataFile = Annotated[Path, Argument(metavar="DATA", help="A file with the trial's patients.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
Method = Annotated[str, Option(metavar="NAME", help="One of the study's methods.")]
Seed = Annotated[int, Option(help="The same seed gives the same results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what was saved there before.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

Precision = Annotated[
    int | None, Option(help="The effective draws of each analysis. Default: as many as it needs.")
]
Device = Annotated[str, Option(metavar="cpu|gpu|auto", help="auto takes a GPU if there is one.")]
Type1 = Annotated[float | None, Option(help="The type I error to hold. Default: the design's.")]
Workers = Annotated[
    int | None, Option(help="Processes to use. Default: one for each core, or GPU.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]

Treated = Annotated[str | None, Option(metavar="LEVEL", help="The label of the treated arm.")]
Control = Annotated[str | None, Option(metavar="LEVEL", help="The label of the control arm.")]
Strata = Annotated[
    list[str] | None,
    Option(
        "--stratum", metavar="COL", help="What randomisation was stratified by. May be repeated."
    ),
]
Family = Annotated[str, Option(metavar="NAME", help="The outcome's: gaussian, binary or survival.")]
Event = Annotated[str | None, Option(metavar="COL", help="For a time: 1 if it ends in the event.")]
Censored = Annotated[str | None, Option(metavar="COL", help="Or 0 if it does, as in ADaM's CNSR.")]
EventLevel = Annotated[
    str | None, Option(metavar="LEVEL", help="The label of an event, unless it is 1 or yes.")
]
Sheet = Annotated[
    str | None, Option(help="A sheet, by name or number from 1, or a frame in .RData.")
]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1250.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: '.' or ','.")]


def repeated(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=f"{help} May be repeated.")


Id = Annotated[
    list[str] | None, repeated("--id", "COL", "Names the patient, whose rows are joined.")
]
Where = Annotated[list[str] | None, repeated("--where", "COL=VALUE", "Keep only these rows.")]
Join = Annotated[list[str] | None, repeated("--join", "FILE", "Add its columns, by --id.")]
MissingCodes = Annotated[
    list[str] | None, repeated("--missing-code", "[COL=]VALUE", "Such as -99: it means missing.")
]
BlankAs = Annotated[list[str] | None, repeated("--blank-as", "COL=VALUE", "What a blank means.")]
RowsArePatients = Annotated[
    bool, Option("--rows-are-patients", help="Even where an identifier repeats.")
]
Impute = Annotated[
    bool, Option("--impute-covariates", help="Keep patients who lack a prognostic-only variable.")
]


def leave_gpus_alone(unused: bool) -> None:
    """As it starts, JAX would take most of a GPU's memory."""
    if unused and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def selection(
    id: list[str] | None,
    where: list[str] | None,
    join: list[str] | None,
    missing_codes: list[str] | None,
    blank_as: list[str] | None,
) -> dict[str, Any]:
    """Those flags, as the arguments of their Python twins."""
    codes = [text if "=" in text else f"*={text}" for text in missing_codes or ()]
    blanks = _by_column("--blank-as", blank_as)
    for column, values in blanks.items():
        if len(set(values)) > 1:
            raise InputError(f"--blank-as gives {column!r} two meanings. Give one.")
    return {
        "id": id,
        "where": _by_column("--where", where),
        "join": join or None,
        "missing_codes": _by_column("--missing-code", codes),
        "blank_as": {column: values[0] for column, values in blanks.items()},
    }


def _by_column(flag: str, texts: list[str] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in texts or ():
        column, sign, value = text.partition("=")
        if not (sign and column.strip()) or column.endswith(tuple("!<>")) or value[:1] == "=":
            raise InputError(f"cannot read {flag} {text!r}. Write it as COLUMN=VALUE.")
        found.setdefault(column.strip(), []).append(value)
    return found
