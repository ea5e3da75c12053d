"""A study's labels and units, which change none of its trials."""

from typing import Any, TypeVar

from fkjax.data.naming import stated_naming
from fkjax.settings import Settings
from fkjax.study.spec import Study, design_of
from fkjax.wording.naming import Naming

S = TypeVar("S", bound=Settings)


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


def unnamed(study: Study) -> Study:
    """Without them, for telling whether two studies give the same trials."""

    def changed(part: S, **changes: Any) -> S:
        return part.model_copy(update=changes)

    def bare(laws: dict[str, Any]) -> dict[str, Any]:
        return {name: changed(law, label=None, unit=None) for name, law in laws.items()}

    return changed(
        study,
        population=changed(study.population, biomarkers=bare(study.population.biomarkers)),
        outcome=changed(study.outcome, label=None, unit=None),
        scenarios={
            n: changed(x, parameters=bare(x.parameters)) for n, x in study.scenarios.items()
        },
    )
