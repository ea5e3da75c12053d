"""Fitting one data set."""

from typing import Annotated, Any

from pydantic import Field

from fkjax.analysis.checks import check_data
from fkjax.analysis.data import Data, read_data
from fkjax.analysis.posterior import Posterior
from fkjax.analysis.sampling import sample_posterior
from fkjax.errors import InputError, warn
from fkjax.io.coding import Level
from fkjax.io.table import Table, read_table
from fkjax.model.spec import Model
from fkjax.settings import Flag, Integer, Seed, Settings

MAX_DRAWS_HELD = 200_000_000  # chains times draws times coefficients


class _Options(Settings):
    chains: Annotated[Integer, Field(ge=1, le=256)]
    draws: Annotated[Integer, Field(ge=20)]
    seed: Seed
    lower_is_better: Flag = False


def fit(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    model: Model | None = None,
    treated: Level | None = None,
    control: Level | None = None,
    lower_is_better: bool = False,
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **settings: Any,
) -> Posterior:
    """The posterior of one trial's data, given as a data frame or a file.

    The model is `model`, changed by any further settings of `Model`, such as `splines=["hb"]`.
    `draws` are kept from each chain. Warm-up and thinning look after themselves.
    """
    _Options(chains=chains, draws=draws, seed=seed, lower_is_better=lower_is_better)
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model should be a fkjax.Model, not {model!r:.60}. Did you mean method=?")
    stated = model.model_dump(include=set(Model.model_fields), exclude_unset=True) if model else {}
    model = Model(**(stated | settings))
    names = [outcome, treatment, *model.biomarkers]
    table = read_table(data, sheet=sheet, encoding=encoding, decimal=decimal, columns=names)
    patients = checked_data(
        table, model, outcome, treatment, treated, control, bool(lower_is_better)
    )
    posterior = fit_data(model, patients, chains, draws, seed)
    warn_if_unconverged(posterior)
    return posterior


def checked_data(table: Table, model: Model, *coding: Any, **options: Any) -> Data:
    """Read the data, refuse what cannot be fitted, and warn of the rest."""
    data, positions = read_data(table, model, *coding, **options)
    cautions = check_data(data, model, lambda patient: table.row_label(positions[patient]))
    for note in data.notes:
        warn(note)
    return data.cautioned(cautions)


def fit_data(model: Model, data: Data, chains: int, draws: int, seed: int) -> Posterior:
    _Options(chains=chains, draws=draws, seed=seed)
    if chains * draws * model._layout.columns > MAX_DRAWS_HELD:
        most = MAX_DRAWS_HELD // (chains * model._layout.columns)
        raise InputError(f"{draws:,} draws are too many to hold. Ask for at most {most:,}.")
    return Posterior(model, data, *sample_posterior(model, data, chains, draws, seed), int(seed))


def warn_if_unconverged(posterior: Posterior) -> None:
    if problem := posterior._convergence.problem:
        warn(f"{problem} Ask for more draws, or simplify the model.")
