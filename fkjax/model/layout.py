"""The fixed shape of a model: all that the compiler needs to know, and no more.

Coefficients stand in one vector: the two anchors (the intercept and phi), then `width` slots for
each term. Every variable has a prognostic term; the predictive terms follow them. A binary
variable is a spline on [0, 1] without candidate knots, so that all terms share one shape.
"""

from dataclasses import dataclass

import jax
import numpy as np

ANCHORS = 2


@dataclass(frozen=True)
class Variable:
    """A product of biomarkers or of their cutoff indicators; most have one factor."""

    name: str
    factors: tuple[int, ...]
    binary: bool
    predictive: bool
    cutoffs: tuple[float, ...] = ()  # one for each factor, or none


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    biomarkers: tuple[str, ...]
    variables: tuple[Variable, ...]
    degree: int
    candidates: int
    pinned: bool  # whether each term is zero at its variable's minimum
    fixed: bool  # whether there is just one structure, and so nothing to jump between

    @property
    def width(self) -> int:
        """Slots for each term."""
        return self.candidates + self.degree + (not self.pinned)

    @property
    def predictive(self) -> np.ndarray:
        """The variables that have a predictive term."""
        return np.flatnonzero([variable.predictive for variable in self.variables])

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
    def columns(self) -> int:
        return ANCHORS + self.terms * self.width

    @property
    def blocks(self) -> np.ndarray:
        """Each term's coefficients, after its anchor's, which would otherwise hold it in place."""
        own = np.arange(ANCHORS, self.columns).reshape(self.terms, self.width)
        return np.column_stack([self.is_predictive, own])

    @property
    def effect_columns(self) -> np.ndarray:
        """The coefficients that make up the treatment effect: phi and the predictive terms."""
        first = ANCHORS + len(self.variables) * self.width
        return np.concatenate([[1], np.arange(first, self.columns)])

    def effect_part(self, coef: jax.Array) -> jax.Array:
        """`coef[..., effect_columns]` from two slices, which is faster."""
        first = ANCHORS + len(self.variables) * self.width
        return jax.numpy.concatenate([coef[..., 1:2], coef[..., first:]], axis=-1)

    def term_names(self, treatment: str) -> list[str]:
        names = [variable.name for variable in self.variables]
        return names + [f"{names[index]}:{treatment}" for index in self.predictive]
