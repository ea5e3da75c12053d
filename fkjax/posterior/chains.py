"""Chains for one data set, run for longer and thinned until they converge."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from fkjax.data.record import Data
from fkjax.errors import InputError, looked_up
from fkjax.kernels import corrected
from fkjax.kernels.importance import effective_share, resample, tail_index
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, initial_state, thorough_jumps
from fkjax.kernels.state import State
from fkjax.likelihoods.surrogate import Correction, surrogate_gram
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients, padded
from fkjax.model.spec import Model, layout_of
from fkjax.posterior.convergence import MIN_ESS
from fkjax.posterior.cost import first_room, room_for, warn_if_dear
from fkjax.posterior.draws import Curves, Draws
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import on_host
from fkjax.runtime.progress import showing
from fkjax.settings import Integer, Seed, Settings
from fkjax.trial.inputs import Analyst

_BLOCK = 250  # sweeps in one compiled call, and the shortest warm-up
_MOST_THINNING = 16
_PILOTS, _EVEN = 8, 0.7  # the most blocks that tune a surrogate, and the share that ends them
# Importance weights are safe if they leave this share of the draws effective, and their tail index
# is at most this. A model of few coefficients must keep more, as accept steps cost it little.
_LEAST_SHARE, _SMALL, _HEAVIEST_TAIL = (0.5, 0.85), 24, 0.35
_COUNTS = ("proposed", "accepted")
_MOST_HELD = 200_000_000  # chains times draws times coefficients
_R_HAT, _ESS_SHARE = 1.006, 0.15  # stricter than the warning, as not every patient is watched


History = dict[str, Any]  # a tree of arrays by chain and draw, under the names of `Draws`


class Length(Settings):
    chains: Annotated[Integer, Field(ge=1, le=256)]
    draws: Annotated[Integer, Field(ge=20)]
    seed: Seed


def most_draws(model: Model, chains: int) -> int:
    return _MOST_HELD // (chains * layout_of(model).columns)


def fit_data(model: Model, data: Data, chains: int, draws: int, seed: int) -> Fit:
    Length(chains=chains, draws=draws, seed=seed)
    model = data.coding.settle(model)
    if draws > (most := most_draws(model, chains)):
        raise InputError(f"{draws:,} draws are too many to hold. Ask for at most {most:,}.")
    return looked_up("analysis", model.analysis, ANALYSES)(model, data, chains, draws, seed)


def _sample(model: Model, data: Data, chains: int, draws: int, seed: int) -> Fit:
    warmup = max(_BLOCK, draws // 4)
    length = warmup + draws + (warmup + draws) % 2
    warn_if_dear(model, data, chains * length, chains * draws)
    known_by = data.coding.analyst(model).likelihood.fingerprint(data.patients)
    run = _Chains(model, data, chains, seed)
    start, history, thinning = run.states, run.begin(length), 1
    if not run.weights_are_safe(history, warmup):
        warn_if_dear(model, data, chains * length, chains * draws, exactly=True)
        history = run.begin_exactly(start, length)
    curves = Curves(layout_of(model), run.sampler.target.basis)
    while True:
        if not all(np.isfinite(values).all() for values in jax.tree.leaves(history)):
            raise InputError(
                "the fit failed numerically: the outcome may be an exact function of the "
                "biomarkers, or the prior may be far from the data's scale."
            )
        kept = run.kept(_take(history, np.arange(length - draws, length)))
        fit = Fit(model, data, curves, kept, int(seed), fingerprint=known_by)
        if _converged(fit) or thinning == _MOST_THINNING:
            return replace(fit, known_convergence=fit.convergence)
        thinning *= 2
        history = _join([run.thin(history, 2), run.extend(length // 2, thinning)])


ANALYSES = {"sampler": _sample}  # by the name that a model gives


class _Chains:
    def __init__(self, model: Model, data: Data, chains: int, seed: int) -> None:
        self.seeds, self.chains, self.exactly = np.random.default_rng(seed), chains, False
        self.method, self.analyst, patients = "", data.coding.analyst(model), padded(data.patients)
        layout = replace(self.analyst.layout, room=first_room(model))
        self.sampler, self.correction, self.states = _start(
            self.analyst, layout, patients, self.fresh_keys()
        )

    def fresh_keys(self) -> Any:
        return self.seeds.integers(2**32, size=(self.chains, 2), dtype=np.uint32)

    def begin(self, draws: int) -> History:
        if self.sampler.layout.room and self.correction and self.correction.own is None:
            self.recentre(self.correction)
        return self.extend(draws, 1)

    def weights_are_safe(self, history: History, warmup: int) -> bool:
        if self.correction is None:
            return True
        share, tail = _judge_weights(history["log_weight"][:, warmup:].ravel())
        self.method = f"importance weights, which keep {share:.0%} of the draws effective"
        least = _LEAST_SHARE[self.sampler.layout.columns <= _SMALL]
        return bool(share >= least and tail <= _HEAVIEST_TAIL)

    def begin_exactly(self, start: State, draws: int) -> History:
        with jax.enable_x64(True):
            self.states = corrected.with_own_scores(start, self.correction.extra)
        self.exactly = True
        self.method = "accept steps, as importance weights were too uneven"
        return self.extend(draws, 1)

    def recentre(self, correction: Correction) -> None:
        """Fit the surrogate to a pilot's draws, until their weights are nearly even."""
        for _ in range(_PILOTS):
            pilot = _take(self.block(), np.arange(_BLOCK // 2, _BLOCK))
            self.sampler = _recentred(self.sampler, correction, pilot["coef"])
            if _judge_weights(pilot["log_weight"].ravel())[0] > _EVEN:
                break

    def extend(self, draws: int, thinning: int) -> History:
        parts, count = [], -(-draws // _BLOCK)
        title = "Sampling" + " for longer" * (thinning > 1)
        with showing(title + " with accept steps" * self.exactly, count * thinning) as advance:
            for _ in range(count):
                pieces = []
                for _ in range(thinning):
                    pieces.append(self.block())
                    advance(1, False)
                parts.append(self.thin(_join(pieces), thinning))
        return _take(_join(parts), np.arange(draws))

    def block(self) -> History:
        """One that overflows is run again with more room, so that the room changes no draw."""
        keys, advance = self.fresh_keys(), _advance_exactly if self.exactly else _advance
        while True:
            states, piece = advance(self.sampler, self.correction, self.states, keys)
            layout = self.sampler.layout
            if not 0 < layout.room < piece["included"][..., layout.piece_term].sum(axis=-1).max():
                self.states = states
                return piece  # type: ignore[no-any-return]
            wider = replace(layout, room=room_for(layout, 2 * layout.room))
            self.sampler = self.sampler._replace(layout=wider)

    def thin(self, history: History, step: int) -> History:
        """Keep one draw of every `step`: the last, or one by weight, with their mean weight."""
        length = history["coef"].shape[1]
        chosen, weighted = np.arange(step - 1, length, step)[None], {}
        if "log_weight" in history:
            groups = history["log_weight"].reshape(self.chains, -1, step)
            chosen = (
                chosen - step + 1 + np.argmax(groups + self.seeds.gumbel(size=groups.shape), axis=2)
            )
            weighted["log_weight"] = np.logaddexp.reduce(groups, axis=2) - np.log(step)
        counts = {
            name: history[name].reshape(self.chains, length // step, step, -1).sum(axis=2)
            for name in _COUNTS
        }
        if "diverging" in history:
            counts["diverging"] = history["diverging"].reshape(self.chains, -1, step).any(axis=2)
        return _take(history, chosen) | weighted | counts

    def kept(self, history: History) -> Draws:
        if (log_weights := history.pop("log_weight", None)) is not None:
            chosen = _resample(log_weights, self.seeds.random(self.chains))
            history = _take(history, chosen) | {name: history[name] for name in _COUNTS}
        if self.analyst.likelihood.has_parameters:  # ArviZ looks for them, though there are none
            history.setdefault("diverging", np.zeros(history["coef"].shape[:2], bool))
        return Draws(**history, correction=self.method)


@on_host
def _start(
    analyst: Analyst, layout: Layout, patients: Patients, words: Array
) -> tuple[Sampler, Any, State]:
    target = analyst.target(patients)
    states = jax.vmap(initial_state, (0, None, None))(_keys(words), layout, target)
    return build_sampler(layout, target), analyst.correction(target, patients), states


@on_host
def _recentred(sampler: Sampler, correction: Correction, draws: Array) -> Sampler:
    """With the surrogate that fits best where these draws lie.

    The first was fitted with every term present, which is far from a posterior that keeps few.
    """
    layout, target = sampler.layout, sampler.target
    coef = draws.reshape(-1, layout.columns).at[:, 0].add(-target.centre) / target.coef_sd
    mean, variance = jnp.mean(coef, axis=0), jnp.var(coef @ correction.design, axis=0)
    information, slope = correction.quadratic(mean, variance + 1e-6)
    gram = surrogate_gram(layout, information, slope + information @ mean)
    return build_sampler(layout, target._replace(statistics=target.statistics._replace(gram=gram)))


@on_host
def _advance(
    sampler: Sampler, correction: Correction | None, states: State, words: Array
) -> tuple[State, History]:
    schedule, target = Schedule(_BLOCK, thorough_jumps(sampler.layout)), sampler.target
    states, trace = jax.vmap(sampler.run, (0, 0, None))(_keys(words), states, schedule)
    coef = trace.coef[:, :, 0]
    fields = (
        trace.structure._asdict() | trace.moves._asdict() | {"coef": target.in_outcome_units(coef)}
    )
    if correction is None:
        return states, fields | {"parameters": {"sigma": jnp.sqrt(trace.variance)}}
    points = correction.with_scores(jax.random.fold_in(_keys(words)[0], 1), coef)
    log_weights = correction.log_weights(target.statistics, points.reshape(-1, points.shape[-1]))
    fields["log_weight"] = log_weights.reshape(coef.shape[:2])
    return states, fields | {"parameters": jax.vmap(jax.vmap(correction.parameters))(points)}


@on_host
def _advance_exactly(
    sampler: Sampler, correction: Correction, states: State, words: Array
) -> tuple[State, History]:
    rounds = corrected.thorough_rounds(sampler.layout)
    given = sampler.layout, sampler.target, correction.log_density, _BLOCK * rounds
    states, visits = jax.vmap(partial(corrected.advance, *given, rounds))(_keys(words), states)
    visits = jax.tree.map(lambda each: each[:, rounds - 1 :: rounds], visits)
    moves = jax.tree.map(lambda totals: jnp.diff(totals, axis=1, prepend=0), visits.counts)
    fields = visits.structure._asdict() | moves._asdict()
    fields["coef"] = sampler.target.in_outcome_units(visits.coef[..., : sampler.layout.columns])
    fields |= {} if correction.own is None else {"diverging": visits.diverging}
    return states, fields | {"parameters": jax.vmap(jax.vmap(correction.parameters))(visits.coef)}


@on_host
def _judge_weights(log_weights: Array) -> tuple[Array, Array]:
    return effective_share(log_weights), tail_index(log_weights)


@on_host
def _resample(log_weights: Array, u: Array) -> Array:
    count = log_weights.shape[1]
    return jax.vmap(resample)(log_weights, (np.arange(count) + u[:, None]) / count)


def _keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _join(pieces: list[History]) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *pieces)


def _take(history: History, chosen: np.ndarray) -> Any:
    """The draws that are `chosen` of every chain, or of each."""
    return jax.tree.map(lambda each: each[np.c_[: len(each)], chosen], history)


def _converged(fit: Fit) -> bool:
    """With few draws, no thinning could reach the usual limits, so they give way."""
    total, (r_hat, ess) = fit.draws.coef[..., 0].size, fit.convergence
    enough = max(_ESS_SHARE * total, min(MIN_ESS, total / 2))
    return r_hat < max(_R_HAT, 1 + 10 / total) and ess > enough
