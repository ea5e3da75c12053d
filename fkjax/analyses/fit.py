"""Fitting one data set."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fkjax.analyses.posterior import Posterior, posterior_of
from fkjax.data.comparability import with_strata
from fkjax.data.doubts import overruled, require_trusted
from fkjax.data.outcomes.ordered import require_direction
from fkjax.data.reader import Request, checked_data, read_data
from fkjax.errors import InputError
from fkjax.families.family import Family, family_named, ordinal
from fkjax.model.spec import Model, mentioned, stated_of, with_exact_names, with_likelihood
from fkjax.monitoring.single import certified, certifying, own_test
from fkjax.notes import Kind, notes_of
from fkjax.posterior.chains import Length, fit_data
from fkjax.processes.hardware import Device, choose_hardware, on_its_device
from fkjax.settings import Numbers, Settings, adding
from fkjax.tables.options import Reading, keywords
from fkjax.trial.design import Design
from fkjax.wording.efficacy import strata_cautions


@adding(keywords(Reading), more=True)
@on_its_device
def fit(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    model: Model | None = None,
    lower_is_better: bool | None = None,
    family: str = "gaussian",
    utilities: Sequence[float] = (),
    strata: str | Sequence[str] = (),
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    certify: bool = False,
    subgroups: Sequence[str] | Mapping[str, float] = (),
    type1: float | None = None,
    despite_doubts: str | None = None,
    device: Device = "auto",
    **settings: Any,
) -> Posterior:
    """The posterior of one trial's data, given as a data frame or a file.

    The model is `model`, changed by any further settings of `Model`, such as `splines=["hb"]`.
    `draws` are kept from each chain. Warm-up and thinning look after themselves. The model and
    the tests allow for the columns `strata`. A list of `treated` or `control` labels is pooled.

    The `family` is "gaussian", "binary", "survival", "count" or "ordinal". For survival, `outcome`
    is the time, the column `event` or `censored` says how it ended, and each stratum has its own
    risk set. With `start`, it runs from that column's date or age. `event_level` is the label of an
    event, or a list of them, unless that is 1 or "yes". A count may have a column of `exposure`.
    An ordinal outcome's labels are `outcome_levels`, from the lowest, and may have `utilities`.
    The setting `likelihood` puts a numpyro function in the place of the family's own.

    Without `lower_is_better`, a Gaussian outcome is tested for a rise and a hazard for a fall,
    which is not called a benefit. The other families need it.

    `where` maps columns to the values of the rows to keep. Rows with the same `id` are one patient,
    to whom `join` adds another file's columns. `missing_codes` lists values that mean missing, or
    maps columns to them, and `blank_as` maps columns to what a blank means. `impute_covariates`
    keeps patients who lack a prognostic-only variable. In a frequency table, `count` names the
    number of patients in each row. `labels` and `units` map columns to their words in reports.

    Patients who lack their outcome are kept, unless it is a time. `earlier` names the columns of
    the outcome at earlier visits, which then speak for them. A long file's are found without it.

    `certify` tests a menu of subgroups at the one-sided level `type1` (0.025), and leads the
    summary with the claim. Formulas in `subgroups` take the place of the default menu, and are the
    rows of the forest. Either of those implies `certify`. Data that may be misread, or not
    randomised, are refused a claim, unless `despite_doubts` gives your reason to trust them.

    The `device` is "cpu", "gpu", or "auto" for a GPU if there is one.
    """
    Length(chains=chains, draws=draws, seed=seed)
    choose_hardware(device)
    options = {name: settings.pop(name) for name in Reading.model_fields if name in settings}
    options |= {"outcome": outcome, "treatment": treatment, "strata": strata}
    request = Request.given(
        **options, family=_family(family, utilities), lower_is_better=lower_is_better
    )
    if request.reader.asks_direction and lower_is_better is None:
        raise InputError(
            f"say which direction of {outcome!r} is better: --lower-is-better if an event or a "
            "high level is bad, such as a death, or --higher-is-better if it is good "
            "(lower_is_better=True or False)."
        )
    require_direction(list(utilities), lower_is_better)
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model should be a fkjax.Model, not {model!r:.60}. Did you mean method=?")
    stated = with_likelihood((stated_of(model) if model else {}) | settings, afresh=True)
    names = [*request.names(Model()), *mentioned(stated)]
    table = request.table_of(data, names)
    model = Model(**with_exact_names(stated, table.has))
    if request.strata:
        read = read_data(table, model, request)
        model, table = with_strata(model, read.data, read.analysed, table)
    patients = checked_data(table, model, request)
    cautions = strata_cautions(request.family, patients.observed, patients.observed.unseen)
    patients = overruled(patients.cautioned(notes_of(Kind.VALUES, cautions)), despite_doubts)
    if not (certify or subgroups or type1 is not None):
        return posterior_of(fit_data(model, patients, chains, draws, seed))
    # These come first, so that a doubt or a bad formula costs no fit.
    require_trusted(patients)
    subgroups = _as_formulas(subgroups, lambda text: patients.coding.formula(text, model))
    test = own_test(model, patients, certifying(subgroups, type1))
    return posterior_of(certified(fit_data(model, patients, chains, draws, seed), test))


def _as_formulas(subgroups: Any, formula: Callable[[str], str]) -> Any:
    """As the design holds them: a tuple, or with weights."""
    stated = Design(looks=[100], subgroups=subgroups).subgroups
    if isinstance(stated, dict):
        return {formula(text): weight for text, weight in stated.items()}
    return tuple(map(formula, stated))


class _Utilities(Settings):
    utilities: Numbers


def _family(name: str, utilities: Any) -> Family:
    family, scores = family_named(name), _Utilities(utilities=utilities).utilities
    if scores and family != ordinal():
        raise InputError("only an ordinal outcome has utilities. Set family= / --family.")
    return ordinal(scores=scores) if scores else family
