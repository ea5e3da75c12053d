"""How a study's real trial lays out its files."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from fkjax.settings import Label
from fkjax.tables.options import Reading, one_or_several, several

OneOrSeveral = Annotated[Label | tuple[Label, ...] | None, BeforeValidator(one_or_several)]


class DataColumns(Reading):
    """How the real trial's files are laid out."""

    outcome: str = "outcome"
    treatment: str = "treatment"
    treated: OneOrSeveral = None
    control: OneOrSeveral = None
    columns: dict[str, str] = Field(default_factory=dict)
    levels: dict[str, tuple[Label, Label]] = Field(default_factory=dict)
    event_level: OneOrSeveral = None


def arm_labels(data: DataColumns) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Those of simulated control and treated patients. An arm that is pooled has several."""
    if data.treated is None and data.control is None:
        return (0,), (1,)
    return several(data.control or "control"), several(data.treated or "treated")
