"""Fitting one data set."""

from collections.abc import Mapping, Sequence
from typing import Any

from fkjax.errors import InputError
from fkjax.families.family import EventColumns
from fkjax.families.members import family_named
from fkjax.io.coding import Level
from fkjax.io.patients import read_patients
from fkjax.io.selection import selection_of
from fkjax.model.spec import Model, mentioned, stated_of, with_exact_names
from fkjax.posterior.posterior import Posterior, posterior_of
from fkjax.posterior.reading import Request, checked_data
from fkjax.posterior.sampling import Options, fit_data
from fkjax.posterior.testing import no_earlier_look, strata_cautions


def fit(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    model: Model | None = None,
    treated: Level | None = None,
    control: Level | None = None,
    lower_is_better: bool | None = None,
    family: str = "gaussian",
    event: str | None = None,
    censored: str | None = None,
    event_level: Level | None = None,
    strata: str | Sequence[str] = (),
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    id: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    join: Any = None,
    missing_codes: Any = None,
    blank_as: Mapping[str, Level] | None = None,
    rows_are_patients: bool = False,
    impute_covariates: bool = False,
    **settings: Any,
) -> Posterior:
    """The posterior of one trial's data, given as a data frame or a file.

    The model is `model`, changed by any further settings of `Model`, such as `splines=["hb"]`.
    `draws` are kept from each chain. Warm-up and thinning look after themselves. The
    randomisation test permutes within the columns `strata`.

    The `family` is "gaussian", "binary" or "survival". For the last, `outcome` is the time, the
    column `event` or `censored` says how it ended, and each stratum has its own risk set.
    `event_level` is the label of an event, unless that is 1 or "yes". Higher outcomes or odds are
    better, and lower hazards, unless `lower_is_better` says otherwise.

    `where` maps columns to the values of the rows to keep. Rows with the same `id` are one patient,
    to whom `join` adds another file's columns. `missing_codes` lists values that mean missing, or
    maps columns to them, and `blank_as` maps columns to what a blank means. `impute_covariates`
    keeps patients who lack a prognostic-only variable.
    """
    options = Options(
        chains=chains,
        draws=draws,
        seed=seed,
        lower_is_better=lower_is_better,
        strata=strata,
        impute_covariates=impute_covariates,
    )
    selection = selection_of(
        id=id,
        where=where,
        join=join,
        missing_codes=missing_codes,
        blank_as=blank_as,
        rows_are_patients=rows_are_patients,
    )
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model should be a fkjax.Model, not {model!r:.60}. Did you mean method=?")
    stated = stated_of(model) if model else {}
    request = Request(
        outcome,
        treatment,
        treated,
        control,
        lower_is_better,
        family=family_named(family),
        strata=options.strata,
        events=EventColumns(event, censored, event_level),
        selection=selection,
        impute=options.impute_covariates,
    )
    names = [*request.names(Model()), *mentioned(stated | settings)]
    table = read_patients(data, selection, names, sheet=sheet, encoding=encoding, decimal=decimal)
    model = Model(**with_exact_names(stated | settings, table.has))
    patients = checked_data(table, model, request)
    patients = patients.cautioned(strata_cautions(patients, no_earlier_look(patients)))
    return posterior_of(fit_data(model, patients, chains, draws, seed))
