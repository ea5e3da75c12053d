"""What a user should know about an analysis. Code tells notes apart by kind, never by wording."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple


class Kind(Enum):
    READING = auto()  # how the file was read
    ROWS = auto()  # that were left out
    VALUES = auto()  # that could mislead
    ARMS = auto()  # they may not be comparable
    LIKELIHOOD = auto()  # the family does not suit the outcome
    PRIOR_SCALE = auto()  # the prior does not suit the outcome
    VISITS = auto()  # the rows seem not to be separate patients, so they cannot be tested
    PLAN = auto()  # the trial departs from its design, or from the look before
    PRECISION = auto()  # Monte Carlo error could change the result
    SAVED = auto()  # from a saved analysis of format 1, which keeps the words alone


class Doubt(str):
    """The text of a note that stops a claim: the data may be misread, or the patients may not have
    been randomised one by one. It names what would settle that."""


class Note(NamedTuple):
    kind: Kind
    text: str

    @property
    def is_doubt(self) -> bool:
        return isinstance(self.text, Doubt)


def is_grave(note: Note) -> bool:
    """Whether it could change a decision."""
    return note.is_doubt or note.kind not in (Kind.READING, Kind.ROWS)


def notes_of(kind: Kind, texts: Iterable[str]) -> tuple[Note, ...]:
    return tuple(Note(kind, text) for text in texts)
