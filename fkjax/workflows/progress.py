"""What a run says of itself: where it runs, and on a terminal how far it has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import console, progress


class Display:
    def __init__(self, hardware: Any) -> None:
        self._unsaid = f"Running on {hardware}."

    @contextmanager
    def __call__(self, title: str, total: int) -> Iterator[Callable[[int, bool], Any]]:
        if self._unsaid and sys.stderr:
            print(self._unsaid, file=sys.stderr, flush=True)
        self._unsaid = ""
        if not (sys.stderr and sys.stderr.isatty()):
            yield lambda finished, compiling: None
            return
        columns = (
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        titles, terminal = (title, f"{title}: compiling"), console.Console(stderr=True)
        with progress.Progress(*columns, console=terminal, transient=True) as bar:
            task = bar.add_task(titles[True], total=total)
            yield lambda finished, compiling: bar.update(
                task, advance=finished, description=titles[compiling]
            )
