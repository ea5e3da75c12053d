"""A study's labels and units, which change none of its trials."""

from typing import Any

from fkjax.data.naming import stated_naming
from fkjax.settings import Settings
from fkjax.study.population import CAPTIONS
from fkjax.study.spec import Study, design_of
from fkjax.wording.naming import Naming


def naming_of(study: Study, method: str) -> Naming:
    laws, outcome, data = study.population.biomarkers, study.outcome, study.data
    own = Naming(
        labels={name: law.label for name, law in laws.items() if law.label},
        units={name: law.unit for name, law in laws.items() if law.unit},
        outcome=outcome.label or "",
        unit=outcome.unit or "",
        time=design_of(study, method).time_unit or "",
    )
    columns = {name: data.columns.get(name, name) for name in study.population.names}
    return own.over(stated_naming(data, columns, data.outcome))


def unnamed(part: Settings, *without: str, **within: set[str]) -> dict[str, Any]:
    """A part's settings, for telling whether two studies give the same trials.

    Labels, units and defaults are left out, as are any settings that are named, or named `within`.
    """
    each = {"__all__": set(CAPTIONS)}
    own = dict.fromkeys((*CAPTIONS, "time_unit", *without), True)
    exclude: Any = own | {"biomarkers": each, "parameters": each} | within
    return part.model_dump(exclude=exclude, exclude_defaults=True)
