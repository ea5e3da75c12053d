"""The command that checks an installation."""

import typer

import fkjax
from fkjax.cli.options import Device, Folder, Overwrite


def validate(out: Folder, device: Device = "cpu", overwrite: Overwrite = False) -> None:
    """Check this installation against known answers. Status 1 means that a check failed."""
    result = fkjax.validate(out=out, device=device, overwrite=overwrite)
    print(f"{result}\nSee {out / 'report.html'}.")
    if not result.passed:
        raise typer.Exit(1)
