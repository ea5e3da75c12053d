"""The one sampler. A sweep jumps, draws all coefficients and the noise, then updates each term."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from fkjax.kernels import enumeration, gaussian, jump, knot_moves, noise, variates
from fkjax.kernels.enumeration import Enumeration
from fkjax.kernels.gaussian import Factor, PaddedGram
from fkjax.kernels.spectrum import Spectrum, spectrum_of
from fkjax.kernels.state import MoveCounts, State
from fkjax.kernels.walk import Walk, walk_for
from fkjax.model.layout import Layout
from fkjax.model.prior import Structure
from fkjax.model.target import Target, initial_variance, require_float64


@jax.tree_util.register_static
@dataclass(frozen=True)
class Schedule:
    sweeps: int = 1
    jumps: int = 0  # in each sweep
    draws: int = 1  # of the coefficients in each sweep; more cost no further factorisation
    passes: int = 1  # over the terms, in each sweep


class Trace(NamedTuple):
    """Each sweep's state before its terms are updated. The chain goes on from the first draw."""

    structure: Structure
    coef: Float[Array, "*sweeps draws columns"]
    coef_mean: Float[Array, "*sweeps columns"]  # given the structure and the noise
    variance: Float[Array, "*sweeps"]
    moves: MoveCounts
    inclusion: Float[Array, "*sweeps terms"]  # its mean is that of `included`, with less noise


class Sampler(NamedTuple):
    """All that stays fixed while one posterior is sampled. Chains share it."""

    layout: Layout
    target: Target
    gram: PaddedGram
    terms: Enumeration | Walk | None
    spectrum: Spectrum | None = None  # which stands in for the sweep if nothing jumps

    def run(self, key: Array, state: State, schedule: Schedule) -> tuple[State, Trace]:
        require_float64(state.coef)
        layout = self.layout
        passes = schedule.passes
        jumps = 0 if layout.fixed else schedule.jumps + int(layout.is_factor.sum())
        uniform_shapes = [
            (passes, *self.terms.uniform_shape) if self.terms else (0,),
            (jumps, jump.uniforms_needed(layout)),
            (),
        ]
        normal_shapes = [
            (passes, *layout.blocks.shape) if self.terms else (0,),
            (schedule.draws, layout.columns + 1),
            (),
        ]
        shapes = [(variates.count(uniform_shapes),), (variates.count(normal_shapes),)]

        def dealt(numbers: tuple[Array, Array]) -> list[list[Array]]:
            return list(map(variates.deal, numbers, (uniform_shapes, normal_shapes)))

        def sweep(state: State, numbers: tuple[Array, Array]) -> tuple[State, Trace]:
            u, z = dealt(numbers)
            return self._sweep(u, z, state)

        words = variates.random_words(key, schedule.sweeps, shapes)
        u, z = jax.vmap(partial(variates.deal, shapes=shapes))(words)
        numbers = variates.uniform(u), variates.normal(z)
        if self.spectrum:
            (*_, u_noise), (_, z_coef, z_noise) = jax.vmap(dealt)(numbers)
            given = u_noise, z_noise, z_coef[..., :-1]
            return self._all_at_once(self.spectrum, given, state, schedule)
        return lax.scan(sweep, state, numbers)

    def _all_at_once(
        self, spectrum: Spectrum, numbers: tuple[Array, ...], state: State, schedule: Schedule
    ) -> tuple[State, Trace]:
        u_noise, z_noise, z_coef = numbers
        after = jnp.full(schedule.sweeps, state.variance)
        if self.target.noise_shape is not None:
            after = spectrum.variances(u_noise, z_noise, z_coef[:, 0], state.variance, self.target)
        coef, mean = spectrum.draw(z_coef, jnp.append(state.variance, after[:-1]))
        structure, counts = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (schedule.sweeps, *a.shape)),
            (state.structure, MoveCounts.zero()),
        )
        trace = Trace(structure, coef, mean, after, counts, structure.included.astype(float))
        return State(state.structure, coef[-1, 0], after[-1]), trace

    def _sweep(self, u: list[Array], z: list[Array], state: State) -> tuple[State, Trace]:
        (u_terms, u_jumps, u_noise), (z_terms, z_coef, z_noise) = u, z
        (structure, factor), counts = self._jump(jump.aimed(u_jumps, self.layout), state)
        drawn, misfit = gaussian.draw_with_misfit(factor, jnp.pad(z_coef, ((0, 1), (0, 0))))
        state = State(structure, drawn[0], state.variance)
        if self.target.noise_shape is not None:
            variance = noise.draw_variance(u_noise, z_noise, state.variance, self.target, misfit)
            state = state._replace(variance=variance)
        chances = structure.included[None].astype(float)
        if terms := self.terms:

            def one_pass(carry: tuple[State, MoveCounts], numbers: Any) -> tuple[Any, Array]:
                state, counts, chances = terms.update(numbers[0], numbers[1], *carry)
                return (state, counts), chances

            (state, counts), chances = lax.scan(one_pass, (state, counts), (u_terms, z_terms))
        inclusion = jnp.mean(chances, axis=0)
        return state, Trace(structure, drawn[:-1], drawn[-1], state.variance, counts, inclusion)

    def _jump(self, u: Array, state: State) -> tuple[jump.Collapsed, MoveCounts]:
        layout, target, terms = self.layout, self.target, self.terms

        def factorise(structure: Structure) -> Factor:
            if isinstance(terms, Enumeration):
                bands = terms.bands(structure)
            else:
                bands = jump.bands_of(layout, target, structure)
            return gaussian.factorise_present(layout, self.gram, state.variance, bands)

        def step(carry: tuple[jump.Collapsed, MoveCounts], u: Array) -> tuple[Any, None]:
            return jump.jump(u, *carry, layout, target.structure_prior, factorise), None

        start = jump.Collapsed(state.structure, factorise(state.structure)), MoveCounts.zero()
        return lax.scan(step, start, u)[0] if len(u) else start


def build_sampler(layout: Layout, target: Target, tabulate: bool = True) -> Sampler:
    """Tables pay only if the target stays the same for many sweeps."""
    require_float64(target.statistics.gram)
    terms: Enumeration | Walk | None
    if layout.fixed or layout.is_factor.all():
        terms = None
    elif tabulate and layout.candidates <= enumeration.MAX_CANDIDATES:
        terms = enumeration.tabulate(layout, target)
    else:
        terms = walk_for(layout, target)
    gram = gaussian.pad_gram(target.statistics.gram, layout.width)
    spectrum = spectrum_of(target) if tabulate and layout.fixed else None
    return Sampler(layout, target, gram, terms, spectrum)


def initial_state(key: Array, layout: Layout, target: Target) -> State:
    """Every term present with knots from their prior, if there is room, and all else noise."""
    require_float64(target.statistics.gram)
    u = jax.random.uniform(key, (layout.terms, layout.candidates + 1))
    knots = jnp.zeros((layout.terms, layout.candidates), bool)
    if layout.candidates:
        from_prior = jax.vmap(knot_moves.from_prior, (0, None, 0))
        knots = from_prior(u, target.structure_prior, jnp.arange(layout.terms))
    variance = initial_variance(target)
    included = jnp.full(layout.terms, not layout.room)
    return State(
        Structure(included, knots & included[:, None]), jnp.zeros(layout.columns), variance
    )


def thorough_jumps(layout: Layout) -> int:
    """Jumps for each sweep that keep a chain moving under collinearity or a strong signal."""
    return 0 if layout.fixed else min(layout.terms, 4)
