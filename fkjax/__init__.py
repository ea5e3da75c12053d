"""Bayesian adaptive enrichment trials with free-knot splines, on JAX.

The names in `__all__`, with the modules `fkjax.plots` and `fkjax.numpyro`, are the public
interface. They are imported when first used, so `import fkjax` is quick and changes no setting.
"""

from importlib import import_module
from itertools import chain
from typing import TYPE_CHECKING, Any

from fkjax.errors import FkjaxWarning as FkjaxWarning, InputError as InputError
from fkjax.version import __version__ as __version__

if TYPE_CHECKING:
    from fkjax import numpyro as numpyro, plots as plots
    from fkjax.model.spec import Model as Model
    from fkjax.monitoring.candidates import screen as screen
    from fkjax.monitoring.loader import load as load
    from fkjax.monitoring.replay import replay as replay
    from fkjax.posterior.fit import fit as fit
    from fkjax.posterior.posterior import Posterior as Posterior
    from fkjax.study.files import load_study as load_study
    from fkjax.study.population import Biomarker as Biomarker, Population as Population
    from fkjax.study.spec import Outcome as Outcome, Scenario as Scenario, Study as Study
    from fkjax.trial.design import Design as Design
    from fkjax.workflows.looks import interim as interim
    from fkjax.workflows.protocol import protocol as protocol
    from fkjax.workflows.search import search as search
    from fkjax.workflows.studies import calibrate as calibrate, simulate as simulate
    from fkjax.workflows.validation import validate as validate

_HOMES = {
    "posterior.fit": ["fit"],
    "posterior.posterior": ["Posterior"],
    "monitoring.replay": ["replay"],
    "monitoring.loader": ["load"],
    "monitoring.candidates": ["screen"],
    "model.spec": ["Model"],
    "study.files": ["load_study"],
    "study.population": ["Biomarker", "Population"],
    "study.spec": ["Outcome", "Scenario", "Study"],
    "trial.design": ["Design"],
    "workflows.studies": ["calibrate", "simulate"],
    "workflows.search": ["search"],
    "workflows.protocol": ["protocol"],
    "workflows.looks": ["interim"],
    "workflows.validation": ["validate"],
}
__all__ = sorted(["FkjaxWarning", "InputError", *chain(*_HOMES.values())])


def __getattr__(name: str) -> Any:
    if name in ("numpyro", "plots"):
        return import_module(f"fkjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"fkjax.{home}"), name)
    raise AttributeError(f"module 'fkjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "numpyro", "plots"]
