"""The building block that puts a model's terms into a numpyro model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro import distributions
from numpyro.primitives import apply_stack

from fkjax.analysis.data import Coding, Data
from fkjax.analysis.posterior import Posterior
from fkjax.errors import InputError
from fkjax.io.coding import Level
from fkjax.kernels.sampler import Sampler, build_sampler
from fkjax.model.basis import design_matrix
from fkjax.model.prior import Prior
from fkjax.model.spec import Model
from fkjax.model.target import Patients, build_target
from fkjax.numpyro import columns
from fkjax.numpyro.priors import KnotSets, TermSet
from fkjax.numpyro.sites import Values, to_coef

PREDICTOR = "fkjax_predictor"  # the type of the message by which the kernel finds the terms
# NUTS alone would try to sum the indicators out. This makes it stop, and quote the remedy.
_NO_ENUMERATION = "not enumerable: sample it with fkjax.numpyro.FreeKnotKernel"


class _Arrays(NamedTuple):
    patients: Patients
    design: Float[Array, "columns n"]
    sampler: Sampler


@jax.tree_util.register_pytree_node_class
class Terms:
    """A model's intercept, treatment effect and terms, with knots and priors set by one trial.

    `data` is a data frame, mapping or file, as for `fkjax.fit`. Under `jit` or `vmap` it is a
    mapping of arrays, with the treatment and binary biomarkers as 0 and 1. `name` starts the
    names of the sites. This is a pytree, so it can be an argument of a numpyro model.
    """

    _data: Data | None = None  # with the labels and notes, which no JAX transformation keeps

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        outcome: str,
        treatment: str,
        treated: Level | None = None,
        control: Level | None = None,
        lower_is_better: bool = False,
        name: str = "fk",
    ) -> None:
        require_x64()
        if not isinstance(model, Model):
            raise InputError(f"model should be a fkjax.Model, not {model!r:.60}.")
        if not (isinstance(name, str) and name):
            raise InputError(f"name should be some text, such as 'fk', not {name!r:.60}.")
        coding = Coding(outcome, treatment, lower_is_better=bool(lower_is_better))
        names = [outcome, treatment, *model.biomarkers]
        table: Any
        if columns.is_traced(data, names):
            if treated not in (None, 1) or control not in (None, 0):
                raise InputError("under jit or vmap, code the treated as 1 and controls as 0.")
            table = columns.stack(data, names, [treatment, *model.binary_biomarkers])
        else:
            self._data = trial = columns.read_trial(data, model, coding, treated, control)
            coding, table = trial.coding, np.column_stack([trial.outcome, trial.arm, trial.x])
        self.model, self.name, self._coding = model, name, coding
        self._arrays = _prepare(model._layout, model._prior, table)

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the latent sites, which `Gibbs` must give to the `FreeKnotKernel`."""
        return tuple(self._names.values())

    def sample(self, at: Any = None) -> Float[Array, " n"]:
        """Inside a numpyro model: declare the sites, and return each patient's linear predictor.

        The patients are the trial's, or those of `at`, which needs the treatment column too.
        """
        require_x64()
        self._check()
        sampler, design = self._arrays.sampler, self._arrays.design
        layout, target = sampler.layout, sampler.target
        if at is not None:
            patients = columns.read_patients(at, self.model, self._coding)
            design = _design_matrix(layout, target.basis, *patients)
        priors = {
            "included": TermSet(layout, target.structure_prior),
            "knots": KnotSets(layout, target.structure_prior),
            "raw": distributions.Normal().expand([layout.columns]).to_event(1),
        }
        drawn: dict[str, Any] = {}
        for field, site in self._names.items():
            infer = None if field == "raw" else {"enumerate": _NO_ENUMERATION}
            drawn[site] = _declare(site, priors[field], infer)
            if jnp.shape(drawn[site]) != priors[field].event_shape:
                raise InputError(
                    f"the site {site!r} has the shape {jnp.shape(drawn[site])}, not "
                    f"{priors[field].event_shape}. Call Terms.sample outside every plate, with "
                    "values from the same model."
                )
        coef, predictor = evaluate(layout, target, self._values(drawn), design)
        numpyro.deterministic(f"{self.name}_coef", coef)
        message = {"type": PREDICTOR, "value": predictor, "terms": self, "design": design}
        return apply_stack(message | {"own_patients": at is None})["value"]

    def posterior(self, mcmc: Any) -> Posterior:
        """What `fkjax.fit` returns, from a finished `MCMC` or its samples grouped by chain.

        Effects are on the scale of the linear predictor.
        """
        from fkjax.numpyro.results import to_posterior

        self._check()
        return to_posterior(self, mcmc)

    def __repr__(self) -> str:
        terms = ", ".join(self.model._layout.term_names(self._coding.treatment))
        return f"<Terms {self.name!r}, {self.model.method}: {terms}>"

    # MCMC finds compiled code by its arguments, with each array replaced by the array's id.
    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and self._identity() == other._identity()

    def _identity(self) -> tuple[Any, ...]:
        leaves = jax.tree.leaves(self._arrays)
        ids = (leaf if isinstance(leaf, int) else id(leaf) for leaf in leaves)
        return (self.model, self.name, *ids)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._arrays,), (self.model, self.name, self._coding)

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Terms":
        terms = object.__new__(cls)
        (terms.model, terms.name, terms._coding), (terms._arrays,) = fixed, children
        return terms

    @property
    def _names(self) -> dict[str, str]:
        """The site of each of the `Values` that can vary."""
        layout = self._arrays.sampler.layout
        varies = layout.terms and self.model.method == "fk-bma", layout.candidates, True
        fields = zip(Values._fields, varies, strict=True)
        return {field: f"{self.name}_{field}" for field, wanted in fields if wanted}

    def _values(self, sites: Mapping[str, Any]) -> Values:
        layout, found = self._arrays.sampler.layout, {f: sites[s] for f, s in self._names.items()}
        shape = (*np.shape(found["raw"])[:-1], layout.terms)
        fixed: dict[str, Any] = {
            "included": np.ones(shape, int),
            "knots": np.zeros((*shape, 0), int),
        }
        return Values(**(fixed | found))

    def _sites(self, values: Values) -> dict[str, Array]:
        return {site: getattr(values, field) for field, site in self._names.items()}

    def _check(self) -> None:
        design = self._arrays.design
        if design.dtype != np.float64:
            raise InputError(
                "these terms have been rounded to float32. Call numpyro.enable_x64() before "
                "unpickling or transforming them."
            )
        if design.ndim != 2:
            raise InputError(
                "these terms hold a batch of data sets. Map over them with jax.vmap, or take one "
                "with jax.tree.map(lambda array: array[0], terms)."
            )


def require_x64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "fkjax.numpyro needs float64. Call numpyro.enable_x64() at the start of the program, "
            "or work inside `with jax.enable_x64(True):`, outside any jit."
        )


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


@jax.jit
def _prepare(layout: Any, prior: Prior, table: Array) -> _Arrays:
    patients = Patients(table[:, 2:], table[:, 1], table[:, 0], jnp.ones(len(table), bool))
    target = build_target(layout, prior, patients)
    design = design_matrix(layout, target.basis, patients.x, patients.arm)
    return _Arrays(patients, design, build_sampler(layout, target))


@jax.jit
def evaluate(layout: Any, target: Any, values: Values, design: Array) -> tuple[Array, Array]:
    coef = target.in_outcome_units(to_coef(layout, target, values))
    return coef, coef @ design
