"""A doubt stops a claim, until the user settles it or overrules it on the record."""

from dataclasses import replace
from typing import Any

from fkjax.data.record import Data
from fkjax.errors import InputError, counted
from fkjax.io.files import printable
from fkjax.notes import Kind, Note


def overruled(data: Data, reason: Any) -> Data:
    """With the user's `reason` to go on, if they gave one and there is a doubt."""
    if reason is not None and not (isinstance(reason, str) and reason.strip()):
        raise InputError("despite_doubts= / --despite-doubts takes your reason, in words.")
    if reason is None or not data.doubts:
        return data
    data = replace(data, despite_doubts=printable(reason.strip()))
    return data.cautioned([Note(Kind.VALUES, overruling(data))])


def past_the_claim(data: Data) -> Data:
    """For an overrun, which claims nothing new: withdrawals may have left the arms unlike."""
    notes = (Note(kind, str(text) if kind is Kind.ARMS else text) for kind, text in data.notes)
    return replace(data, notes=tuple(notes))


def overruling(data: Data) -> str:
    doubts = counted(len(data.doubts), "doubt")
    return f"The user overruled {doubts} about these data, for this reason: {data.despite_doubts}"


def require_trusted(data: Data) -> None:
    if data.doubts and not data.despite_doubts:
        raise InputError(
            f"nothing is claimed or decided while the data are in doubt. {' '.join(data.doubts)} "
            "Settle that or, if you have checked and the data are right as they were read, give "
            "fit or interim your reason (despite_doubts= / --despite-doubts REASON), which the "
            "result records."
        )
