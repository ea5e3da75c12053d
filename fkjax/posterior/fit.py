"""Fitting one data set."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkjax.errors import InputError
from fkjax.io.coding import Level
from fkjax.io.table import read_table
from fkjax.model.spec import Model
from fkjax.posterior.posterior import Posterior, posterior_of
from fkjax.posterior.reading import Request, checked_data
from fkjax.posterior.sampling import Options, fit_data
from fkjax.posterior.testing import strata_cautions


def fit(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    model: Model | None = None,
    treated: Level | None = None,
    control: Level | None = None,
    lower_is_better: bool = False,
    strata: str | Sequence[str] = (),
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
    `draws` are kept from each chain. Warm-up and thinning look after themselves. The
    randomisation test permutes within the columns `strata`.
    """
    options = Options(
        chains=chains, draws=draws, seed=seed, lower_is_better=lower_is_better, strata=strata
    )
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model should be a fkjax.Model, not {model!r:.60}. Did you mean method=?")
    stated = model.model_dump(include=set(Model.model_fields), exclude_unset=True) if model else {}
    model = Model(**(stated | settings))
    request = Request(
        outcome, treatment, treated, control, bool(lower_is_better), strata=options.strata
    )
    names = request.names(model)
    table = read_table(data, sheet=sheet, encoding=encoding, decimal=decimal, columns=names)
    patients = checked_data(table, model, request)
    patients = patients.cautioned(strata_cautions(patients, np.ones(len(patients.x), bool)))
    return posterior_of(fit_data(model, patients, chains, draws, seed))
