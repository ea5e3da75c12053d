"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A study file, or a bundled name such as osa-guaranteed.")
]
DataFile = Annotated[Path, Argument(metavar="DATA", help="A file with one row for each patient.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
Method = Annotated[str, Option(metavar="NAME", help="One of the study's methods.")]
Seed = Annotated[int, Option(help="The same seed gives the same results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what was saved there before.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

Precision = Annotated[int, Option(help="The effective posterior draws of each analysis.")]
Type1 = Annotated[float | None, Option(help="The type I error to hold. Default: the design's.")]
Workers = Annotated[int | None, Option(help="Processes to use. Default: one for each core.")]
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
Sheet = Annotated[str | None, Option(help="The workbook's sheet, by name or number from 1.")]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1250.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: '.' or ','.")]
