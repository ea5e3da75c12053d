"""How a study's real trial lays out its files."""

from typing import Any

from pydantic import Field

from fkjax.io.selection import Selection
from fkjax.settings import Flag, Label, Names


class DataColumns(Selection):
    """How the real trial's files are laid out."""

    outcome: str = "outcome"
    treatment: str = "treatment"
    treated: Label | None = None
    control: Label | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    levels: dict[str, tuple[Label, Label]] = Field(default_factory=dict)
    strata: Names = ()
    event: str | None = None
    censored: str | None = None
    event_level: Label | None = None
    impute_covariates: Flag = False


def arm_labels(data: DataColumns) -> tuple[Any, Any]:
    """Labels for simulated control and treated patients."""
    if data.treated is None and data.control is None:
        return 0, 1
    return data.control or "control", data.treated or "treated"
