"""Ending promptly on Ctrl-C, or on a scheduler's SIGTERM."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 3  # seconds to tidy up. Compiled code cannot be interrupted, and all writes are atomic.


class _Stopped(BaseException):
    """Not a KeyboardInterrupt, which Typer would swallow."""


@contextmanager
def stoppable(farewell: str) -> Iterator[None]:
    """For a whole process, whose status becomes 128 plus the signal's number."""
    unsaid, stream = threading.Lock(), sys.stderr

    def say() -> None:
        if unsaid.acquire(blocking=False):
            print(farewell, file=stream, flush=True)

    def stop(number: int, frame: Any) -> None:
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_IGN)
        raise _Stopped(number)

    def enforce() -> None:
        while (number := reader.recv(1)[0]) not in _SIGNALS:
            pass
        time.sleep(_GRACE)
        try:
            say()
        finally:
            os._exit(128 + number)  # workers follow their parent

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=enforce, daemon=True).start()
    for each in _SIGNALS:
        if signal.getsignal(each) is not signal.SIG_IGN:  # as for a job in the background
            signal.signal(each, stop)
    try:
        yield
    except _Stopped as stopped:
        say()
        sys.exit(128 + stopped.args[0])
