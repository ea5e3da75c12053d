"""A trial's record: an entry for each analysis, chained to the one before by its checksum."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

from fkjax.posterior.summary import plain

PLANNED, EXTRA, OVERRUN = "planned", "extra", "overrun"


@dataclass(frozen=True)
class Entry:
    """One analysis, as it was decided. A look of an older format leaves some of this blank."""

    kind: str
    look: int  # for an extra look or an overrun, the last planned one that was held
    action: str = ""
    enrolled: int | None = None
    size: int | None = None  # its outcomes, or its events
    subgroup: str | None = None  # of a menu, to which the next figures belong
    prob_efficacy: float | None = None
    p_value: float | None = None
    z: float | None = None
    boundary: float | None = None
    interval: list[Any] | None = None  # of the benefit, with None for an open end
    settings: dict[str, Any] = field(default_factory=dict)  # the seed, the draws and any options
    checksums: dict[str, Any] = field(default_factory=dict)  # of data, study and previous look
    changes: dict[str, list[int]] = field(default_factory=dict)  # treated, and controls
    departures: dict[str, str] = field(default_factory=dict)  # in words, by their kind
    reason: str | None = None
    replaced: list[dict[str, Any]] = field(default_factory=list)  # what its folder held before

    def filled(self, **fields: Any) -> "Entry":
        """With these as well, and all the values as a file will give them back."""
        return Entry(**json.loads(json.dumps(plain(vars(self) | fields), default=str)))

    @property
    def checksum(self) -> str:
        fields = {name: x for name, x in asdict(self).items() if name != "replaced"}
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"checksum": self.checksum}

    @property
    def name(self) -> str:
        if self.kind == EXTRA:
            return f"Extra look after look {self.look}" if self.look else "Extra look before look 1"
        return "Overrun" if self.kind == OVERRUN else f"Look {self.look}"


def held(history: tuple[Entry, ...]) -> list[Entry]:
    """The looks that closed a stage."""
    return [entry for entry in history if entry.kind == PLANNED]


def underlying(history: tuple[Entry, ...]) -> Entry:
    """The last analysis that was no overrun."""
    return next(entry for entry in reversed(history) if entry.kind != OVERRUN)
