"""The building block that puts a model's terms into a numpyro model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float
from numpyro import distributions
from numpyro.primitives import apply_stack

from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.data.reader import Request
from fkjax.data.record import Data
from fkjax.errors import InputError, without_warnings
from fkjax.families.family import family_named
from fkjax.model.basis import design_matrix
from fkjax.model.spec import Model, layout_of, stated_of, with_exact_names
from fkjax.model.target import require_float64
from fkjax.numpyro import columns
from fkjax.numpyro.block import Block, build_block, evaluate
from fkjax.numpyro.labels import labelled
from fkjax.numpyro.priors import KnotSets, TermSet
from fkjax.numpyro.results import to_posterior
from fkjax.settings import adding
from fkjax.tables.options import Roles, keywords

PREDICTOR = "fkjax_predictor"  # the type of the message by which the kernel finds the terms
# NUTS alone would try to sum the indicators out. This makes it stop, and quote the remedy.
_NO_ENUMERATION = "not enumerable: sample it with fkjax.numpyro.FreeKnotKernel"


@jax.tree_util.register_pytree_node_class
class Terms:
    """A model's intercept, treatment effect and terms, with knots and priors set by one trial.

    `data` is a data frame, mapping or file, and the outcome is named, as for `fkjax.fit`.
    Under `jit` or `vmap` it is a mapping of arrays, with the treatment and binary biomarkers as 0
    and 1. `name` starts the names of the sites. This is a pytree, so it can be an argument of a
    numpyro model.

    If a patient has several rows, `id` is the column that names them. Knots, priors, subspaces,
    counts and tests then go by patients. `rows_are_patients` says that rows which seem to be
    visits are not.

    With `intercept=False`, and in the ordinal family, the predictor averages 0 over the patients,
    so that sites of your own, such as cutpoints, can set its level.
    """

    _data: Data | None = None  # with the labels and notes, which no JAX transformation keeps

    @adding(keywords(Roles))
    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        outcome: str,
        treatment: str,
        lower_is_better: bool | None = None,
        family: str = "gaussian",
        strata: str | Sequence[str] = (),
        name: str = "fk",
        id: str | Sequence[str] = (),
        rows_are_patients: bool = False,
        intercept: bool = True,
        **roles: Any,
    ) -> None:
        require_float64()
        if not isinstance(model, Model):
            raise InputError(f"model should be a fkjax.Model, not {model!r:.60}.")
        if model.likelihood:
            raise InputError("give a model with a likelihood to fkjax.fit. Terms takes yours.")
        if not (isinstance(name, str) and name):
            raise InputError(f"name should be some text, such as 'fk', not {name!r:.60}.")
        stated = dict(Roles(**roles, outcome=outcome, treatment=treatment, strata=strata))
        lower = None if lower_is_better is None else bool(lower_is_better)
        stated |= {"id": id or (), "rows_are_patients": rows_are_patients}
        request = Request(**stated, family=family_named(family), lower_is_better=lower)
        model = Model(**with_exact_names(stated_of(model), columns.lookup(data)))
        if columns.is_traced(data, request.names(model)):
            block = build_block(model, name, *columns.traced_trial(data, model, request), intercept)
        else:
            self._data, rows, patient = columns.read_trial(data, model, request)
            trial = rows.coding, self._data.patients
            block = build_block(rows.coding.settle(model), name, *trial, intercept)
            if patient is not None:
                own = jax.tree.map(jnp.asarray, (rows.patients, patient))
                block = replace(block, rows=own[0], patient=own[1])
        self.model, self.name, self._block = block.model, name, block

    @property
    def patient(self) -> Any:
        """For each row, the number of its patient: from 0, in order of first appearance."""
        block = self._block
        return jnp.arange(len(block.patients.arm)) if block.patient is None else block.patient

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the latent sites, which `Gibbs` must give to the `FreeKnotKernel`."""
        return tuple(self._block.names.values())

    def sample(self, at: Any = None, *, by_patient: bool = False) -> Float[Array, " n"]:
        """Inside a numpyro model: declare the sites, and return each row's linear predictor.

        The rows are the trial's, or those of `at`, which needs the treatment column too. With
        `by_patient`, the trial's patients have one each, in the order of `patient`.
        """
        require_float64()
        self._block.check()
        sampler, design = self._block.sampler, self._block.design
        layout, target = sampler.layout, sampler.target
        if at is not None:
            patients = columns.read_patients(at, self.model, self._block.coding)
            design = _design_matrix(layout, target.basis, *patients)
        elif not (by_patient or self._block.patient is None):
            design = design[:, self._block.patient]
        priors = {
            "included": TermSet(layout, target.structure_prior),
            "knots": KnotSets(layout, target.structure_prior),
            "raw": distributions.Normal().expand([layout.columns]).to_event(1),
        }
        drawn: dict[str, Any] = {}
        for field, site in self._block.names.items():
            infer = None if field == "raw" else {"enumerate": _NO_ENUMERATION}
            drawn[site] = _declare(site, priors[field], infer)
            if jnp.shape(drawn[site]) != priors[field].event_shape:
                raise InputError(
                    f"the site {site!r} has the shape {jnp.shape(drawn[site])}, not "
                    f"{priors[field].event_shape}. Call Terms.sample outside every plate, with "
                    "values from the same model."
                )
        coef, predictor = evaluate(layout, target, self._block.values(drawn), design)
        numpyro.deterministic(f"{self.name}_coef", coef)
        message = {"type": PREDICTOR, "value": predictor, "terms": self, "design": design}
        return apply_stack(message | {"own_patients": design is self._block.design})["value"]

    def log_likelihood(self, predictor: Float[Array, " n"]) -> Float[Array, ""]:
        """The log likelihood of the trial's binary or censored outcomes, for `numpyro.factor`."""
        sampler, patients = self._block.sampler, self._block.rows or self._block.patients
        correction = self._block.likelihood.correction(sampler.layout, sampler.target, patients)
        if correction is None or correction.own is not None:
            raise InputError(
                "this family's likelihood needs its noise, dispersion or cutpoints. Observe a "
                "Normal, NegativeBinomial2 or OrderedLogistic site instead."
            )
        return correction.density.log_density(predictor[correction.density.order])

    def posterior(self, mcmc: Any) -> Posterior:
        """What `fkjax.fit` returns, from a finished `MCMC` or its samples grouped by chain.

        Effects are on the scale of the linear predictor.
        """
        self._block.check()
        return to_posterior(self._block, self._data, mcmc, standard_model)

    def to_arviz(self, mcmc: Any, *, pointwise: bool = True) -> Any:
        """A finished `MCMC` for ArviZ, with all its sites, and names for terms, knots and patients.

        `pointwise=False` leaves out the log-likelihood.
        """
        if isinstance(mcmc, Mapping):
            raise InputError("give the MCMC itself, which has its model and its data.")
        with without_warnings():  # ArviZ is what will show convergence
            fit = fit_of(self.posterior(mcmc))
        return labelled(self._block, fit.data, fit.curves, mcmc, pointwise)

    def __repr__(self) -> str:
        terms = ", ".join(layout_of(self.model).term_names(self._block.coding.treatment))
        return f"<Terms {self.name!r}, {self.model.method}: {terms}>"

    # MCMC finds compiled code by its arguments, with each array replaced by the array's id.
    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and self._identity() == other._identity()

    def _identity(self) -> tuple[Any, ...]:
        leaves = jax.tree.leaves(self._block)
        ids = (leaf if isinstance(leaf, int) else id(leaf) for leaf in leaves)
        return (self.model, self.name, *ids)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._block,), None

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Terms":
        terms = object.__new__(cls)
        (block,) = children
        vars(terms).update(model=block.model, name=block.name, _block=block)
        return terms


def block_of(terms: Terms) -> Block:
    return terms._block  # noqa: SLF001


def standard_model(terms: Terms, at: Any = None) -> None:
    """The model of `fkjax.fit`: the trial's outcomes, or new ones for the patients `at`."""
    predictor, block = terms.sample(at), block_of(terms)
    if block.patient is not None and len(block.patient) > len(block.patients.arm):
        raise InputError(
            "the standard model would take a patient's rows for independent. Write a model with a "
            "random effect for each patient, as the manual's page on composing does."
        )
    if block.sampler.target.means is not None and not block.likelihood.centred:
        raise InputError("the standard model needs its intercept. Drop intercept=False.")
    observed = block.patients if at is None else None
    block.likelihood.observe(predictor, block.sampler.target, block.noise_site, observed)


def _declare(site: str, prior: Any, infer: Any) -> Any:
    try:
        return numpyro.sample(site, prior, infer=infer)
    except AssertionError as error:
        if "unique names" not in str(error):
            raise
        raise InputError(
            f"the site {site!r} is declared twice. A model calls terms.sample once: give a second "
            "Terms its own name=, and predict with a second model that calls terms.sample(at=...)."
        ) from None


_design_matrix = jax.jit(design_matrix)
