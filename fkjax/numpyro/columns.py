"""Patients from a table, which is checked as `fit` checks it, or from arrays that JAX traces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.data.checks import check_data
from fkjax.data.reader import Request, read_data
from fkjax.data.record import Coding, Data
from fkjax.errors import InputError, require_among, warn
from fkjax.model.patients import Patients
from fkjax.model.spec import Model
from fkjax.notes import Kind, Note
from fkjax.numpyro import visits
from fkjax.tables.roles import identifiers
from fkjax.tables.table import read_table


def is_traced(data: Any, names: Sequence[str]) -> bool:
    return isinstance(data, Mapping) and any(
        isinstance(data.get(name), jax.core.Tracer) for name in names
    )


def lookup(data: Any) -> Callable[[str], bool]:
    """Whether the data have a column of some name."""
    return lambda name: name in data if isinstance(data, Mapping) else read_table(data).has(name)


def read_trial(data: Any, model: Model, request: Request) -> tuple[Data, Data, Any]:
    """The patients, the rows and, if an `id` says that those differ, each row's patient."""
    names = [*request.names(model), *request.id]
    table = read_table(_on_host(data, [*names, *request.strata]), columns=names)
    rows, kept, *_ = read_data(table, model, request)
    if len(kept) < len(table):
        raise InputError(
            f"{len(table) - len(kept):,} of the {len(table):,} rows have missing values or belong "
            "to other arms. Remove them first, so that the terms line up with your other arrays."
        )
    if request.id:
        trial, patient = visits.by_patient(rows, model, kept, request.id)
    else:
        trial, patient = rows if request.rows_are_patients else visits.doubted(rows, kept), None
    trial = replace(trial, notes=(*trial.notes, *check_data(rows, model, kept)))
    notes = for_any_likelihood(trial.notes) if request.family.likelihood.quadratic else trial.notes
    warn(*(note.text for note in notes))
    return trial, rows, patient


def traced_trial(data: Any, model: Model, request: Request) -> tuple[Coding, Patients]:
    outcome, treatment, family = request.outcome, request.treatment, request.family
    if model.factors or request.id or family.likelihood.has_parameters:
        raise InputError(
            "an id, a factor's levels, counts and ordered levels must be read outside jit and vmap."
        )
    if request.treated not in (None, 1) or request.control not in (None, 0):
        raise InputError("under jit or vmap, code the treated as 1 and controls as 0.")
    if (
        request.censored
        or request.event_level not in (None, 1)
        or request.strata
        or request.start
        or bool(request.event) != ("event" in family.columns)
    ):
        raise InputError(
            "under jit or vmap, only a time has an event column, of 0 and 1, and there are no "
            "strata and no start."
        )
    flags = [request.event or outcome] * bool(request.event or family.likelihood.gives_risks)
    table = stack(data, request.names(model), [treatment, *model.binary_biomarkers, *flags])
    y, arm, x, others = jnp.split(table.T, [1, 2, 2 + len(model.biomarkers)])
    outcomes = family.outcome_of(*y, *(others == 1 if request.event else others))
    coding = Coding(
        outcome,
        treatment,
        lower_is_better=request.direction.lower,
        direction_stated=request.direction.stated,
        family=family,
        event="".join(f"{n} = 1" for n in flags),
    )
    return coding, Patients(x.T, arm[0], outcomes, jnp.ones(len(table), bool))


def for_any_likelihood(notes: Sequence[Note]) -> tuple[Note, ...]:
    """Without the doubts about the family, and allowing for a prior on another scale."""
    return tuple(
        Note(kind, text + " With a link function, ignore this." * (kind is Kind.PRIOR_SCALE))
        for kind, text in notes
        if kind is not Kind.LIKELIHOOD
    )


def read_patients(at: Any, model: Model, coding: Coding) -> tuple[Any, Any]:
    """Further patients' biomarkers and arms, coded as the trial's were."""
    names = [coding.treatment, *model.biomarkers]
    if is_traced(at, names):
        if model.factors:
            raise InputError("a factor's levels must be read outside jit and vmap.")
        columns = stack(at, names, [coding.treatment, *model.binary_biomarkers])
        return columns[:, 1:], columns[:, 0]
    table = read_table(_on_host(at, names), columns=names)
    x = coding.read(table, model.biomarkers, model.biomarkers)
    arm = coding.read_arms(table)
    if missing := np.sum(np.isnan(x).any(axis=1) | np.isnan(arm)):
        raise InputError(f"{missing:,} of the rows of `at` have missing values. Remove them first.")
    return x, arm


def stack(data: Mapping[str, Any], names: Sequence[str], binary: Sequence[str]) -> Array:
    """Traced values cannot be refused, so a single bad one turns them all into NaN."""
    require_among("column", names, data)
    shapes = {name: np.shape(data[name]) for name in names}
    if len(set(shapes.values())) > 1 or len(shapes[names[0]]) != 1:
        raise InputError(f"each column needs one value for each patient, not the shapes {shapes}.")
    columns = jnp.column_stack([jnp.asarray(data[name], float) for name in names])
    coded = (columns == 0) | (columns == 1) | ~np.isin(names, binary)
    return jnp.where(jnp.all(coded & jnp.isfinite(columns)), columns, jnp.nan)


def _on_host(data: Any, names: Sequence[str]) -> Any:
    """A mapping may hold the rest of the user's arguments too, of any shape."""
    if not isinstance(data, Mapping) or not all(name in data for name in names):
        return data
    shape = np.shape(data[names[0]])
    ids = [n for n in data if identifiers.fits(str(n)) and np.shape(data[n]) == shape]
    return {name: jax.device_get(data[name]) for name in (*names, *ids)}
