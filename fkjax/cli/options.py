"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from fkjax.settings import adding
from fkjax.tables.options import Reading, Selection, Typed, keywords

StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A study file, or a bundled name such as osa-certified.")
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
Family = Annotated[
    str, Option(metavar="NAME", help="The outcome's: gaussian, binary, survival, count or ordinal.")
]


def repeated(metavar: str, help: str, *flag: str) -> Any:
    return Option(*flag, metavar=metavar, help=f"{help} May be repeated.")


def flags(record: type[Selection], *without: str) -> Callable[..., Any]:
    """Give a command a flag for each option of the record."""

    def annotate(name: str) -> Any:
        typed = _typed(name)
        if record.model_fields[name].default is False:
            return Annotated[bool, Option(f"--{name.replace('_', '-')}", help=typed.help)]
        if typed.flag:
            return Annotated[list[str] | None, repeated(typed.metavar, typed.help, typed.flag)]
        return Annotated[str | None, Option(metavar=typed.metavar, help=typed.help)]

    return adding([k.replace(annotation=annotate(k.name)) for k in keywords(record, *without)])


def arguments(context: Context, *without: str) -> dict[str, Any]:
    """The flags that were typed, as the arguments of the same names that Python takes."""
    given = {n: x for n, x in context.params.items() if n not in without and x not in (None, ())}
    typed = {name: _typed(name) for name in given if name in Reading.model_fields}
    return given | {name: each.parse(each.flag, given[name]) for name, each in typed.items()}


def _typed(name: str) -> Typed:
    return next(each for each in Reading.model_fields[name].metadata if isinstance(each, Typed))
