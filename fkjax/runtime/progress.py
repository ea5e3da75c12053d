"""What a long computation says of itself: where it runs, and how far it has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

# It is given the steps that have just finished, and whether anything remains to be compiled.
Advance = Callable[[int, bool], Any]

QUIET = 30  # seconds between lines, where there is no terminal


class Display:
    def __init__(self, hardware: Any) -> None:
        self._unsaid = f"Running on {hardware}."

    def __call__(self, title: str, total: int) -> AbstractContextManager[Advance]:
        if self._unsaid and sys.stderr:
            print(self._unsaid, file=sys.stderr, flush=True)
        self._unsaid = ""
        return showing(title, total)


@contextmanager
def showing(title: str, total: int) -> Iterator[Advance]:
    """A bar on a terminal, and elsewhere a line now and then."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield _lines(title, total)
        return
    from rich import console, progress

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


def _lines(title: str, total: int) -> Advance:
    start = said = time.monotonic()
    done = 0

    def advance(finished: int, compiling: bool) -> None:
        nonlocal said, done
        done, now = done + finished, time.monotonic()
        if sys.stderr and now - said >= QUIET and done < total:
            said, left = now, (now - start) * (total / done - 1) / 60
            line = f"{title}: {done / total:.0%} done, with about {left:.1f} minutes to go."
            print(line, file=sys.stderr, flush=True)

    return advance
