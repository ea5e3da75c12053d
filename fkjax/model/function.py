"""A numpyro function that makes or explains outcomes. It is tried once, when it is given."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fkjax.errors import InputError

OUTCOME = "y"  # the site
SUPPLIED = "treated", "exposure", "event"  # what `patients` has beside the biomarkers
_SIZES = 7, 11  # of the trials on which it is tried
_TAKEN = "average_effect", "coef", "included", "knot_count", "effect", "chain", "draw", "term"
_USAGE = (
    "It is called as f(predictor, patients, y=None), for any number of patients. So it must take "
    "all that it knows of them from `patients`, and use jax.numpy, with no `if` on their values."
)

Trace = dict[str, dict[str, Any]]


class Function:
    """It is called as the user's own is, and knows what that reads and declares."""

    function: Any

    def __init__(self, function: Any, observed: bool) -> None:
        """It is a likelihood if the outcomes are `observed`, and otherwise a generator."""
        function = function.function if isinstance(function, Function) else function
        if not callable(function):
            raise InputError(
                f"should be a numpyro function, not {function!r:.60}. That is for Python alone: a "
                "study file runs no code."
            )
        self.function, self.observed = function, observed
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        try:
            (few, self.reads, self.digest), (more, *_) = (
                _traced(self.function, size, observed) for size in _SIZES
            )
        except Exception as error:
            problem = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            raise self.refusal(f"failed when it was tried. {_USAGE} {problem}") from error
        self.indices = tuple(x for x in self.reads if _is_index(self.function, x, observed))
        self.by_patient = tuple(x for x in few if _shape(few[x]) != _shape(more.get(x, few[x])))
        self.latent = tuple(name for name, site in few.items() if _is_latent(site))
        self._require_outcome(few, observed)
        if observed:
            self._require_inferable(few)
        self.levels = _levels(few[OUTCOME]["fn"])

    @classmethod
    def of(cls, function: Any, observed: bool) -> "Function":
        is_tried = isinstance(function, cls) and function.observed == observed
        return function if is_tried else cls(function, observed)  # type: ignore[no-any-return]

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.function(*args, **named)

    def trace(self, value_of: Callable[[Any], Any], predictor: Any, patients: Any, y: Any) -> Trace:
        """`value_of` gives each latent site its value."""
        given = {
            x: patients[x].astype(int) if x in self.indices else patients[x] for x in self.reads
        }
        return _trace(self.function, value_of, predictor, given, y)

    def refusal(self, problem: str) -> InputError:
        return InputError(f"the function {self.__name__} {problem}")

    def require_in_bounds(self, problem: str | None) -> None:
        if problem:
            raise self.refusal(
                "indexes past the end of an array. A factor's levels, and ordered ones, are "
                f"numbered from 0: give each a place. ({problem.strip().rstrip('.')})"
            )

    # Compiled code is used again only while the function still traces to the same program.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"<the Python function {self.__name__}>"

    @property
    def _identity(self) -> tuple[int, str]:
        return id(self.function), self.digest

    def _require_outcome(self, sites: Trace, observed: bool) -> None:
        site, statement = sites.get(OUTCOME), 'numpyro.sample("y", distribution, obs=y)'
        if not site or site["type"] != "sample" or site["infer"].get("is_auxiliary"):
            raise self.refusal(f"has no site 'y' with a distribution. End it with {statement}.")
        if site["is_observed"] != observed:
            raise self.refusal(f"must observe just the outcomes that it is given: {statement}.")
        if (shapes := (site["fn"].batch_shape, site["fn"].event_shape)) != (_SIZES[:1], ()):
            raise self.refusal(
                f"gives 'y' the batch shape {shapes[0]} and the event shape {shapes[1]}, for "
                f"{_SIZES[0]} patients. It needs one number for each, as the predictor has: remove "
                "any to_event, or added axis, and build the distribution from the predictor."
            )
        for name in (name for name, each in sites.items() if each["type"] in ("param", "mutable")):
            raise self.refusal(f"has the param {name!r}. Give it a prior, with numpyro.sample.")
        for name, plate in sites.items():
            if plate["type"] == "plate" and plate["args"][1] not in (None, plate["args"][0]):
                raise self.refusal(f"subsamples the plate {name!r}. Remove its subsample_size.")

    def _require_inferable(self, sites: Trace) -> None:
        for name in self.latent:
            if sites[name]["fn"].support.is_discrete:
                raise self.refusal(
                    f"has the discrete latent site {name!r}. Sum it out, as "
                    "ZeroInflatedDistribution and MixtureSameFamily do."
                )
            if name in self.by_patient:
                raise self.refusal(
                    f"has a latent value for each patient, in {name!r}. Sum it out, as "
                    "NegativeBinomial2 and StudentT do, or fit it with fkjax.numpyro.Terms."
                )
        for name in set(sites) & set(_TAKEN):
            raise self.refusal(f"has the site {name!r}, which is a name of fkjax's. Rename it.")


class Lost(Function):
    """What a saved analysis keeps of one: its name."""

    def __init__(self, name: str) -> None:
        self.function, self.observed, self.__name__, self.digest = None, True, name, name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise self.refusal("is not kept in a saved analysis, and this needs it. Fit again with it.")


class _Anyone(Mapping[str, Any]):
    """Patients who have every column that is asked for. Whole numbers suit any use."""

    def __init__(self, size: int, fractional: Collection[str]) -> None:
        self.size, self.fractional, self.asked = size, fractional, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        kind = bool if name == "event" else float if name in self.fractional else int
        return self.asked.setdefault(name, jnp.ones(self.size, kind))

    def __iter__(self) -> Iterator[str]:
        raise TypeError("ask for each column of `patients` by its name")

    def __len__(self) -> int:
        return len(self.asked)


def _trace(function: Any, value_of: Any, predictor: Any, patients: Any, y: Any) -> Trace:
    from numpyro import handlers

    def substitute(site: Any) -> Any:
        return value_of(site) if site["type"] == "sample" and site["value"] is None else None

    model = handlers.substitute(handlers.seed(function, 0), substitute_fn=substitute)
    return dict(handlers.trace(model).get_trace(predictor, patients, y=y))


def _traced(
    function: Any, size: int, observed: bool, fractional: Collection[str] = ()
) -> tuple[Trace, tuple[str, ...], str]:
    """Its sites, of which only the shapes can be used, what it reads, and its program's digest."""
    patients, sites = _Anyone(size, fractional), Trace()

    def placed(site: Any) -> Any:
        site["infer"] = site["infer"] | {"latent": site["name"] != OUTCOME}
        return jnp.ones(site["fn"].shape(), int if site["fn"].support.is_discrete else float)

    def run() -> Any:
        y = jnp.ones(size, int) if observed else None
        sites.update(_trace(function, placed, jnp.zeros(size), patients, y))
        return [x["fn"].log_prob(x["value"]) for x in sites.values() if x["type"] == "sample"]

    with jax.enable_x64(True):
        program = jax.make_jaxpr(run)()
    digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(program)).encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    return sites, tuple(patients.asked), digest.hexdigest()


def _is_index(function: Any, column: str, observed: bool) -> bool:
    try:
        _traced(function, _SIZES[0], observed, fractional=[column])
    except (TypeError, IndexError, ValueError):
        return True
    return False


def _shape(site: Any) -> tuple[int, ...]:
    return site["fn"].shape() if site["type"] == "sample" else np.shape(site["value"])


def _is_latent(site: Any) -> bool:
    return site["type"] == "sample" and bool(site["infer"].get("latent"))


def _levels(distribution: Any) -> int | None:
    """How many values it has, if they are few and start from 0."""
    top = getattr(distribution.support, "upper_bound", None)
    return int(top) + 1 if distribution.support.is_discrete and isinstance(top, int) else None
