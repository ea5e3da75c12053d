"""Bayesian adaptive enrichment trials with free-knot splines, on JAX.

The names in `__all__`, with the modules `fkjax.plots` and `fkjax.numpyro`, are the public
interface. They are imported when first used, so `import fkjax` is quick and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fkjax.errors import FkjaxWarning, InputError

if TYPE_CHECKING:
    from fkjax import numpyro, plots  # noqa: F401
    from fkjax.analysis.fit import fit
    from fkjax.analysis.posterior import Posterior
    from fkjax.analysis.replay import replay
    from fkjax.analysis.saved import load
    from fkjax.analysis.screening import screen
    from fkjax.model.spec import Model
    from fkjax.study.files import load_study
    from fkjax.study.population import Biomarker, Population
    from fkjax.study.spec import Outcome, Scenario, Study
    from fkjax.trial.design import Design
    from fkjax.workflows.designing import calibrate, search, simulate
    from fkjax.workflows.monitoring import interim

__version__ = "0.1.0"
__all__ = [
    "Biomarker",
    "Design",
    "FkjaxWarning",
    "InputError",
    "Model",
    "Outcome",
    "Population",
    "Posterior",
    "Scenario",
    "Study",
    "calibrate",
    "fit",
    "interim",
    "load",
    "load_study",
    "replay",
    "screen",
    "search",
    "simulate",
]

_HOMES = {
    "analysis.fit": ["fit"],
    "analysis.posterior": ["Posterior"],
    "analysis.replay": ["replay"],
    "analysis.saved": ["load"],
    "analysis.screening": ["screen"],
    "model.spec": ["Model"],
    "study.files": ["load_study"],
    "study.population": ["Biomarker", "Population"],
    "study.spec": ["Outcome", "Scenario", "Study"],
    "trial.design": ["Design"],
    "workflows.designing": ["calibrate", "search", "simulate"],
    "workflows.monitoring": ["interim"],
}


def __getattr__(name: str) -> Any:
    if name in ("numpyro", "plots"):
        return import_module(f"fkjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"fkjax.{home}"), name)
    raise AttributeError(f"module 'fkjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "numpyro", "plots"]
