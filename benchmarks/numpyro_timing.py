"""Time numpyro kernels chain by chain, and in turn, so that a drifting machine slows all alike."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer import MCMC


class Contender(NamedTuple):
    kernel: Any
    site: str
    to_effects: Callable[[np.ndarray], np.ndarray]  # from that site's draws


class Timed(NamedTuple):
    effects: np.ndarray  # (chains, draws, patients)
    seconds: float  # of all the chains, with warm-up and without compilation
    compile_seconds: float


def time_in_turn(
    contenders: Sequence[Contender], chains: int, warmup: int, draws: int
) -> list[Timed]:
    keys = list(jax.random.split(jax.random.key(0), chains))
    programs = [_clock(_compile, each, keys[0], warmup, draws) for each in contenders]
    rounds = [[_clock(program, key) for program, _ in programs] for key in keys]
    timed = []
    for i, each in enumerate(contenders):
        found, seconds = zip(*(turns[i] for turns in rounds), strict=True)
        timed.append(Timed(each.to_effects(np.array(found)), sum(seconds), programs[i][1]))
    return timed


def _compile(contender: Contender, key: Array, warmup: int, draws: int) -> Callable[[Array], Array]:
    def chain(key: Array) -> Array:
        mcmc = MCMC(contender.kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()[contender.site]

    return jax.jit(chain).lower(key).compile()


def _clock(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(function(*args)), time.perf_counter() - start
