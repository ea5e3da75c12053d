"""The `fkjax` command. Its modules import JAX only once a command runs."""

import errno
import gc
import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from fkjax.cli import studies, trials, validation
from fkjax.cli.command import Command
from fkjax.cli.signals import stoppable
from fkjax.errors import FkjaxWarning, InputError
from fkjax.runtime import cache, machine
from fkjax.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    studies.init,
    studies.check,
    studies.simulate,
    studies.calibrate,
    studies.search,
    studies.protocol,
    studies.replay,
    trials.fit,
    trials.interim,
    trials.screen,
    validation.validate,
):
    app.command(cls=Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fkjax {__version__}")
        raise typer.Exit


@app.callback(help="Design, simulate and run Bayesian adaptive enrichment trials.")
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    for name, value in (machine.ONE_THREAD | cache.environment()).items():
        os.environ.setdefault(name, value)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = None if stream.isatty() else "utf-8"  # not Windows's code page
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    gc.set_threshold(200_000)  # imports and tracing make many objects and little garbage
    resumes = sys.argv[1:2] in (["simulate"], ["calibrate"], ["search"])
    try:
        with stoppable(
            "Stopped." + " Finished trials are kept: run the same command to resume." * resumes
        ):
            run(sys.argv[1:])
    finally:
        gc.freeze()  # or they would all be visited once more on the way out


def run(arguments: list[str]) -> None:
    """Bad input ends in one line and status 2, never in a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="fkjax")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        except OSError as error:
            cause = f"error: {error.filename or 'the output'}: {error.strerror or error}."
            remedy = ["Free some space."] * (error.errno in (errno.ENOSPC, errno.EDQUOT))
            print(cause, *remedy, *getattr(error, "__notes__", ()), file=sys.stderr)
            sys.exit(1)


def _show_warning(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
    source = "" if issubclass(category, FkjaxWarning) else f" ({category.__name__})"
    print(f"warning{source}: {message}", file=sys.stderr)
