"""The sampler as a numpyro kernel, alone or as a block of `Gibbs`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from fkjax.errors import InputError, require_among
from fkjax.kernels.state import MOVE_NAMES, MoveCounts
from fkjax.model.target import require_float64
from fkjax.numpyro import corrected, exact, standard
from fkjax.numpyro.block import Block
from fkjax.numpyro.conditional import Call, Conditional
from fkjax.numpyro.corrected import Region
from fkjax.numpyro.terms import Terms, block_of, standard_model


class FreeKnotState(NamedTuple):
    """Moves are counted from the end of warm-up, so that thinning loses none."""

    z: dict[str, Array]
    proposed: Int[Array, " moves"]
    accepted: Int[Array, " moves"]
    steps: Int[Array, ""]
    warmup: Int[Array, ""]
    region: Region | None  # of the approximation, if the model needs one
    rng_key: Array

    @property
    def acceptance(self) -> Float[Array, " moves"]:
        return self.accepted / self.proposed

    @property
    def exact(self) -> bool:
        return self.region is None


class FreeKnotKernel(MCMCKernel):
    """Samples the terms, knots and coefficients of one `Terms`.

    Without a `model`, it samples the model of `fkjax.fit`, noise included: `mcmc.run(key, terms)`.
    Otherwise `model` is a numpyro model that calls `terms.sample()`. If that has other latent
    sites, use `Gibbs([(FreeKnotKernel(model), terms.sites), (NUTS(model), None)])`.
    """

    moves = MOVE_NAMES  # the last axis of the fields `proposed`, `accepted` and `acceptance`
    sample_field = "z"
    default_fields = ("z", "proposed", "accepted")

    def __init__(self, model: Callable[..., Any] | None = None) -> None:
        if model is not None and not callable(model):
            raise InputError(
                f"model should be a numpyro model, which is a function, not {model!r:.60}. For "
                "the standard model, use MCMC(FreeKnotKernel(), ...).run(key, terms)."
            )
        self.model = standard_model if model is None else model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> FreeKnotState:
        require_float64()
        call = Call(self.model, model_args, model_kwargs or {})

        def start(key: Array, given: Mapping[str, Any]) -> FreeKnotState:
            key, own = jax.random.split(key)
            z, region = _start(own, call, given)
            counts, steps = MoveCounts.zero(), jnp.zeros((), int)
            return FreeKnotState(z, *counts, steps, steps + num_warmup, region, key)

        return (start if is_prng_key(rng_key) else jax.vmap(start))(rng_key, init_params or {})

    def sample(self, state: FreeKnotState, model_args: Any, model_kwargs: Any) -> FreeKnotState:
        require_float64()
        call = Call(self.model, model_args, model_kwargs or {})

        def advance(state: FreeKnotState) -> FreeKnotState:
            key, own = jax.random.split(state.rng_key)
            z, moves, region = _step(own, call, state)
            kept = state.steps != state.warmup
            totals = state.proposed * kept + moves.proposed, state.accepted * kept + moves.accepted
            return FreeKnotState(z, *totals, state.steps + 1, state.warmup, region, key)

        return (advance if is_prng_key(state.rng_key) else jax.vmap(advance))(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        def with_deterministic_sites(z: dict[str, Array]) -> dict[str, Array]:
            model = handlers.trace(handlers.substitute(self.model, z))
            sites = model.get_trace(*model_args, **(model_kwargs or {})).values()
            return z | {s["name"]: s["value"] for s in sites if s["type"] == "deterministic"}

        return with_deterministic_sites

    def get_diagnostics_str(self, state: FreeKnotState) -> str:
        return "exact terms" if state.exact else "corrected terms"

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        return identity

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """The state holds nothing that other sites or new data could make wrong."""
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> "FreeKnotKernel":
        return type(self)(wrapper(self.model))


def _start(key: Array, call: Call, given: Mapping[str, Any]) -> tuple[Any, Region | None]:
    if _is_gaussian(call):
        return _override(standard.start(key, _standard_block(call)), given), None
    model = Conditional(call, given, key)
    model.warn_of_units()
    raw, target = model.block.names["raw"], model.block.sampler.target
    z = {site: jnp.asarray(value, int) for site, value in model.sites.items()}
    z = _override(z | {raw: jnp.zeros(z[raw].shape)}, given)
    predictor = model.predictor if raw in given else model.offset
    return z, None if model.gaussian else Region.around(predictor, target)


def _step(key: Array, call: Call, state: FreeKnotState) -> tuple[Any, MoveCounts, Region | None]:
    if _is_gaussian(call):
        z, moves = standard.step(key, _standard_block(call), state.z)
        return z, moves, None
    model = Conditional(call, state.z, key)
    block, region = model.block, state.region
    values = block.values(state.z)
    if model.uniform:
        values, moves = exact.uniform_step(key, model, values)
    elif model.gaussian:
        values, moves = exact.step(key, model, values)
    elif region is None or region.mean.shape != model.predictor.shape:
        raise InputError("the model or its number of patients has changed. Run the warm-up again.")
    else:
        clock = state.steps, state.warmup
        refit = block.likelihood.pointwise and call.model is not standard_model
        values, moves, region = corrected.step(key, model, values, region, clock, refit=refit)
    return block.site_values(values), moves, region


def _is_gaussian(call: Call) -> bool:
    """Whether this is the standard model that has noise to draw."""
    return call.model is standard_model and _standard_block(call).likelihood.quadratic


def _standard_block(call: Call) -> Block:
    given = [*call.args, *call.kwargs.values()]
    if len(given) != 1 or not isinstance(given[0], Terms):
        raise InputError(
            "the standard model takes one argument: mcmc.run(key, Terms(model, data, ...))."
        )
    block = block_of(given[0])
    block.check()
    return block


def _override(z: dict[str, Array], given: Mapping[str, Any]) -> dict[str, Array]:
    for site, value in given.items():
        require_among("site in init_params", [site], z)
        if jnp.shape(value) != z[site].shape:
            raise InputError(
                f"init_params[{site!r}] needs the shape {z[site].shape} in each chain."
            )
    return z | {site: jnp.asarray(value, z[site].dtype) for site, value in given.items()}
