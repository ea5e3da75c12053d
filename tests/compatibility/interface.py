"""The public interface as plain data, and how one version of it can break another.

An interface has sections. Each lists names, or maps parameters to the facts that callers rely on.
"""

import contextlib
import inspect
import io
import json
import re
import typing
from pathlib import Path

import jax
import pandas as pd
import typer
from pydantic import BaseModel

import fkjax
from fkjax.cli import app
from tests.examples import MODEL, ROLES, STUDY, fit, simulate, trial
from tests.reference import default_of

REQUIRED = "required"
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def describe(folder):
    """The interface of the installed fkjax. Its outputs are written in `folder`."""
    parts = _modules(), _command("fkjax", typer.main.get_command(app)), _numpyro()
    return {
        title: section
        for part in (*parts, _designing(folder), _analysing(folder))
        for title, section in part
    }


def shown(interface):
    """Only what the manual shows is promised. A flag is shown by `--help`."""
    manual = " ".join(page.read_text("utf-8") for page in PAGES)
    words = set(
        re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`|### \w+", manual, re.S)))
    )

    def is_shown(name):
        stem = re.sub(r"_(se|lower|upper)$", "", re.split(r"[. ]", name)[-1])
        return name.startswith(("-", "*", "argument")) or not words.isdisjoint([name, stem])

    def kept(title, section):
        if title.endswith("()"):  # a call is promised whole, or not at all
            return section if is_shown(title.removesuffix("()")) else None
        names = list(filter(is_shown, section))
        return names if isinstance(section, list) else {name: section[name] for name in names}

    found = {title: kept(title, section) for title, section in interface.items()}
    return {title: section for title, section in found.items() if section is not None}


def breaks(old, new):
    """What would stop a program that was written for `old` from working with `new`."""
    for title, section in old.items():
        if title not in new:
            yield f"{title} is gone"
            continue
        before, now = _facts(section), _facts(new[title])
        for name, facts in before.items():
            if name not in now:
                yield f"{title}: {name} is gone"
            elif lost := [fact for fact in facts if fact not in (REQUIRED, *now[name])]:
                yield f"{title}: {name} has lost {', '.join(lost)}"
        for name, facts in now.items():
            if REQUIRED in facts and REQUIRED not in before.get(name, ()):
                yield f"{title}: {name} is now required"


def as_text(interface):
    """JSON with a line for each name."""

    def block(section):
        if isinstance(section, list):
            return json.dumps(section, indent=2)
        lines = (f"\n  {json.dumps(name)}: {json.dumps(facts)}" for name, facts in section.items())
        return "{" + ",".join(lines) + "\n}" if section else "{}"

    sections = (f"{json.dumps(title)}: {block(section)}" for title, section in interface.items())
    return "{\n" + ",\n".join(sections) + "\n}\n"


def parameters(function):
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found["*" if each.kind == each.VAR_POSITIONAL else "**"] = []
            continue
        facts = [REQUIRED if each.default is each.empty else _default(each.default)]
        facts += [f"position {place}"] * (each.kind != each.KEYWORD_ONLY)
        found[each.name] = facts + ["keyword"] * (each.kind != each.POSITIONAL_ONLY)
    return found


def _facts(section):
    return section if isinstance(section, dict) else dict.fromkeys(section, ())


def _default(value):
    if isinstance(value, BaseModel):  # whose own defaults have a section
        value = value.model_dump(exclude_defaults=True)
    return f"default {str(value) if isinstance(value, Path) else value!r}"


def _modules():
    for module in (fkjax, fkjax.plots, fkjax.numpyro):
        yield module.__name__, sorted(module.__all__)
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.isclass(value):
                yield f"{module.__name__}.{name}()", parameters(value)
            elif issubclass(value, BaseModel):
                yield from _settings(name, value)
            elif issubclass(value, Exception):
                yield f"{name} is a", [base.__name__ for base in value.__mro__[1:-1]]
            elif value is not fkjax.Posterior:  # which only fkjax constructs
                yield f"{name}()", parameters(value)


def _settings(title, kind):
    """A class that is not exported goes by the setting that holds it."""
    fields = kind.model_fields
    defaults = {
        name: [REQUIRED if f.is_required() else _default(default_of(f))]
        for name, f in fields.items()
    }
    yield f"{title}()", defaults
    yield from _members(title, kind.model_construct(), hidden=[*dir(BaseModel), *fields])
    for name, field in fields.items():
        for nested in _settings_in(field.annotation):
            if nested.__name__ not in fkjax.__all__:
                yield from _settings(f"{title}.{name}", nested)


def _settings_in(annotation):
    if arguments := typing.get_args(annotation):
        return [kind for argument in arguments for kind in _settings_in(argument)]
    return [annotation] if inspect.isclass(annotation) and issubclass(annotation, BaseModel) else []


def _members(title, instance, hidden=()):
    """Without those inherited from other libraries, which change with their versions."""
    ours = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("fkjax")]
    names = {name for owner in (instance, *ours) for name in getattr(owner, "__dict__", ())}
    names = sorted(name for name in names if not name.startswith("_") and name not in hidden)
    yield title, names
    for name in names:
        if callable(getattr(type(instance), name, None)):
            yield f"{title}.{name}()", parameters(getattr(instance, name))


def _command(title, command):
    found, place = {}, 0
    for each in command.params:
        facts = [REQUIRED if each.required else _default(each.default)]
        if each.param_type_name == "argument":
            found[f"argument {place}"], place = facts, place + 1
        else:
            facts += ["switch" if each.is_flag else "takes a value"] + ["repeats"] * each.multiple
            found |= dict.fromkeys([*each.opts, *each.secondary_opts], facts)
    yield f"$ {title}", found
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{title} {name}", subcommand)


def _numpyro():
    with jax.enable_x64(True):
        data = trial().assign(z=lambda frame: frame["z"] == "F")
        terms = fkjax.numpyro.Terms(fkjax.Model(**MODEL), data, **ROLES)
    yield from _members("Terms", terms)
    yield "Terms.sites", list(terms.sites)
    yield from _members("FreeKnotKernel", fkjax.numpyro.FreeKnotKernel())


def _designing(folder):
    study = STUDY.replace(scenarios={name: STUDY.scenarios[name] for name in ("null", "flat")})
    options = {"method": "all", "trials": 128, "workers": 1}
    run = simulate(methods="cutoff", scenarios="step", trials=4, out=folder / "run")
    replay = fkjax.replay(run, scenario="step", method="cutoff", trial=0)
    calibration = fkjax.calibrate(study, **options)
    grid = {"sample_size": [300]}
    search = fkjax.search(study, grid=grid, null_trials=128, out=folder / "search", **options)

    yield from _members("Simulation", run)
    for name in ("summary", "trials", "stopping", "sizes"):
        yield f"Simulation.{name}", _labels(getattr(run, name))
        yield f"{name}.csv", _labels(pd.read_csv(folder / "run" / f"{name}.csv"))
    yield from _members("Replay", replay)
    yield "Replay.looks", _labels(replay.looks)
    yield "Replay.data(...)", _labels(replay.data())
    yield from _members("Calibration", calibration)
    yield "Calibration.errors", _labels(calibration.errors)
    yield from _members("Search", search)
    yield "Search.table", _labels(search.table)
    yield "search.csv", _labels(pd.read_csv(folder / "search" / "search.csv"))


def _analysing(folder):
    data, at = trial(), {"x": [0.2, 0.9], "z": ["F", "M"]}
    posterior = fit(data)
    yield from _members("Posterior", posterior)
    for name in ("coefficients", "inclusion", "knots", "acceptance", "average_effect"):
        yield f"Posterior.{name}(...)", _labels(getattr(posterior, name)())
    for name in ("effect", "diagnostics", "credible_band"):
        yield f"Posterior.{name}(...)", _labels(getattr(posterior, name)(at))
    yield "Posterior.to_dict(...)", _keys(posterior.to_dict(at))
    yield from _members("Subspace", posterior.subspace())
    yield "Subspace.thresholds(...)", _labels(posterior.subspace().thresholds())
    yield "fkjax.screen(...)", _labels(fkjax.screen(posterior, at))

    tree = posterior.to_arviz(at)
    for group in tree.children if hasattr(tree, "children") else tree.groups():  # ArviZ 1 or 0
        variables = tree[group].data_vars.items()
        yield f"ArviZ {group}", {name: [f"dims {', '.join(a.dims)}"] for name, a in variables}

    options = {"method": "cutoff", "look": 1, "treated": 1, "out": folder / "look"}
    interim = fkjax.interim(STUDY, data[:100], **options)
    yield from _members("Interim", interim)
    yield from _members("Decision", interim.decision)
    yield "decision.json", _keys(json.loads((folder / "look" / "decision.json").read_text("utf-8")))

    data.to_csv(path := folder / "data.csv", index=False)
    flags = "--outcome y --treatment arm --spline x --binary z --candidate-knots 3 --json"
    yield "output of fit --json", _keys(json.loads(_output("fit", path, *flags.split())))
    screened = pd.read_csv(io.StringIO(_output("screen", folder / "look", path)))
    yield "output of screen", _labels(screened)


def _output(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        app([str(argument) for argument in arguments], standalone_mode=False)
    return output.getvalue()


def _labels(table):
    return [*table.keys(), *(f"index: {name}" for name in table.index.names if name)]


def _keys(mapping):
    inner = {key: _keys(value) for key, value in mapping.items() if isinstance(value, dict)}
    return [*mapping, *(f"{key}.{name}" for key, names in inner.items() for name in names)]
