"""Writes docs/reference.md from the docstrings of the public interface."""

import dataclasses
import functools
import inspect
from pathlib import Path

from numpyro.infer.mcmc import MCMCKernel

import fkjax
from fkjax.analyses.interim import Interim
from fkjax.monitoring.decision import Decision
from fkjax.posterior.subspace import Subspace
from fkjax.runs.calibration import Calibration
from fkjax.runs.search import Search
from fkjax.runs.simulation import Simulation
from fkjax.settings import Settings
from fkjax.validation.checks import Validation
from fkjax.workflows.replay import Replay

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
RETURNED = Subspace, Interim, Decision, Simulation, Replay, Calibration, Search, Validation
OPENING = """# Python reference

`python -m tests.reference` writes this page from the docstrings. Settings are explained with the
[model](model.md#settings) and the [study](studies.md)."""


def page():
    parts = [OPENING]
    for module in (fkjax, fkjax.plots, fkjax.numpyro):
        parts.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            parts += entry(name, getattr(module, name), called=True)
    parts.append("## What they return")
    for kind in RETURNED:
        parts += entry(kind.__name__, kind, called=False)
    return "\n\n".join(parts) + "\n"


def entry(name, thing, called):
    yield f"### {name}"
    is_class = inspect.isclass(thing)
    if called and not (is_class and (thing is fkjax.Posterior or issubclass(thing, Exception))):
        yield f"`{name}{signature(thing)}`"
    yield inspect.cleandoc(thing.__doc__)
    if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        fields = (f"`{each}`" for each in thing.__annotations__ if not each.startswith("_"))
        yield f"Attributes: {', '.join(fields)}."
    if is_class and (rows := list(members(thing))):
        yield "\n".join(rows)


def members(kind):
    own = {} if not issubclass(kind, Settings) else {"replace": Settings.replace}
    for name, member in (own | dict(vars(kind))).items():
        is_value = isinstance(member, property | functools.cached_property)
        for_a_library = hasattr(MCMCKernel, name) and issubclass(kind, MCMCKernel)
        hidden = for_a_library or name.startswith(("_", "model", "tree_", "wrap_model"))
        if not hidden and (is_value or inspect.isfunction(member)):
            call = "" if is_value else signature(member)
            yield f"- `{name}{call}`: {' '.join(member.__doc__.split())}"


def signature(thing):
    """Without annotations, whose spelling differs between versions of the libraries."""
    if inspect.isclass(thing) and issubclass(thing, Settings):
        fields = (
            name if field.is_required() else f"{name}={shown(default_of(field))}"
            for name, field in thing.model_fields.items()
        )
        return f"(*, {', '.join(fields)})"
    found = inspect.signature(thing)
    bare = (p.replace(annotation=p.empty) for name, p in found.parameters.items() if name != "self")
    return str(inspect.Signature(list(bare)))


def default_of(field):
    """A default that follows another setting is shown as `...`."""
    if field.default_factory and inspect.isfunction(field.default_factory):
        return ...
    return field.get_default(call_default_factory=True)


def shown(default):
    return "..." if default is ... or isinstance(default, Settings) else repr(default)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
