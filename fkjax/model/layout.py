"""The fixed shape of a model: all that the compiler needs to know, and no more.

Coefficients stand in one vector: the two anchors (the intercept and phi), then a piece of `width`
slots for each term. Every variable has a prognostic term; the predictive terms follow them. A
binary variable is a spline on [0, 1] without candidate knots, so that all pieces share one shape.
A factor's term has a slot for each level, in as many pieces as that takes.
"""

from dataclasses import dataclass

import jax
import numpy as np

ANCHORS = 2


@dataclass(frozen=True)
class Variable:
    """A biomarker, or a product of biomarkers or of their cutoff indicators."""

    name: str
    biomarkers: tuple[int, ...]
    binary: bool
    predictive: bool
    cutoffs: tuple[float, ...] = ()  # one for each biomarker, or none
    levels: tuple[str, ...] = ()  # of a factor, whose values number them from 0

    @property
    def smooth(self) -> bool:
        return not (self.binary or self.levels)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    biomarkers: tuple[str, ...]
    variables: tuple[Variable, ...]
    degree: int
    candidates: int
    pinned: bool  # whether each term is zero at its variable's minimum
    fixed: bool  # whether there is just one structure, and so nothing to jump between
    room: int = 0  # if not 0, the most pieces that may be present, and only they are factorised

    @property
    def width(self) -> int:
        """Slots in each piece."""
        return self.candidates + self.degree + (not self.pinned)

    @property
    def predictive(self) -> np.ndarray:
        """The variables that have a predictive term."""
        return np.flatnonzero([variable.predictive for variable in self.variables])

    @property
    def measured(self) -> np.ndarray:
        """The biomarkers that have terms, and are not factors."""
        own = {k for each in self.variables if not each.levels for k in each.biomarkers}
        return np.array(sorted(own), int)

    @property
    def stepped(self) -> bool:
        """Whether the effect takes few values, as each of its columns is 0 or 1."""
        return not any(variable.smooth and variable.predictive for variable in self.variables)

    @property
    def term_variable(self) -> np.ndarray:
        """The variable of each term."""
        return np.concatenate([np.arange(len(self.variables)), self.predictive])

    @property
    def terms(self) -> int:
        return len(self.term_variable)

    @property
    def is_predictive(self) -> np.ndarray:
        """Whether each term multiplies the treatment."""
        return np.arange(self.terms) >= len(self.variables)

    @property
    def partner(self) -> np.ndarray:
        """The other term of each term's variable; the term itself if there is none."""
        partner = self.term_variable
        partner[self.predictive] = np.flatnonzero(self.is_predictive)
        return partner

    @property
    def is_factor(self) -> np.ndarray:
        """Whether each term is a factor's."""
        return np.array([bool(self.variables[v].levels) for v in self.term_variable], bool)

    @property
    def piece_term(self) -> np.ndarray:
        """The term of each piece."""
        slots = [len(self.variables[v].levels) or 1 for v in self.term_variable]
        return np.repeat(np.arange(self.terms), -(-np.array(slots, int) // self.width))

    @property
    def starts(self) -> np.ndarray:
        """Each term's first coefficient, and then the end of the last term."""
        return ANCHORS + self.width * np.searchsorted(self.piece_term, np.arange(self.terms + 1))

    @property
    def columns(self) -> int:
        return int(self.starts[-1])

    @property
    def blocks(self) -> np.ndarray:
        """Each term's first piece, after its anchor, which would otherwise hold it in place."""
        return np.column_stack([self.is_predictive, self.starts[:-1, None] + np.arange(self.width)])

    @property
    def effect_columns(self) -> np.ndarray:
        """The coefficients that make up the treatment effect: phi and the predictive terms."""
        return np.concatenate([[1], np.arange(self.starts[len(self.variables)], self.columns)])

    def effect_part(self, coef: jax.Array) -> jax.Array:
        """`coef[..., effect_columns]` from two slices, which is faster."""
        first = int(self.starts[len(self.variables)])
        return jax.numpy.concatenate([coef[..., 1:2], coef[..., first:]], axis=-1)

    def term_names(self, treatment: str) -> list[str]:
        names = [variable.name for variable in self.variables]
        return names + [f"{names[index]}:{treatment}" for index in self.predictive]
