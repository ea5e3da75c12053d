"""Prove from a function's program how its results depend on its arguments, whatever their values.

An operation that is not known to be linear counts as non-linear, so mistakes err on the safe side.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


class Degree(IntEnum):
    CONSTANT = 0
    UNIFORM = 1  # the argument times one number, plus a constant
    AFFINE = 2
    OTHER = 3


_ALL = slice(None)
# The operands in which each primitive is linear. The others must be constant.
_LINEAR = {
    **dict.fromkeys(["add", "add_any", "sub", "neg", "reduce_sum", "cumsum"], _ALL),
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "copy"], _ALL),
    **dict.fromkeys(["slice", "split", "concatenate", "stack", "unstack", "pad", "tile"], _ALL),
    **dict.fromkeys(["div", "gather", "dynamic_slice", "convert_element_type"], slice(1)),
    "select_n": slice(1, None),
    "scatter-add": slice(0, 3, 2),
}
_PRODUCTS = ("mul", "dot_general")
_SCALING = ("mul", "div")
_ELEMENTWISE = ("add", "add_any", "sub", "neg", "copy", "convert_element_type", *_SCALING)


class Dependence:
    """How the results of `function` depend on its keyword `arguments`, which are pytrees."""

    def __init__(self, function: Callable[..., Any], **arguments: Any) -> None:
        trace = jax.make_jaxpr(lambda given: function(**given), return_shape=True)
        self._program, shapes = trace(arguments)
        self._results = jax.tree.structure(shapes)
        paths = jax.tree.leaves_with_path(arguments)
        self._paths = [tuple(getattr(part, "key", None) for part in path) for path, _ in paths]

    def on(self, *path: str) -> Any:
        """The degree of each result in one argument, or in one entry of that argument."""
        inputs = [Degree(each[: len(path)] == path) for each in self._paths]
        return jax.tree.unflatten(self._results, _propagate(self._program.jaxpr, inputs))


def _propagate(program: Any, inputs: Sequence[Degree]) -> list[Degree]:
    known = dict(zip(program.invars, inputs, strict=True))

    def read(variable: Any) -> Degree:
        literal = isinstance(variable, Literal)
        return Degree.CONSTANT if literal else known.get(variable, Degree.CONSTANT)

    for equation in program.eqns:
        operands = [read(variable) for variable in equation.invars]
        if not any(operands) or not equation.outvars:
            continue
        if equation.primitive.name == "jit":
            results = _propagate(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in program.outvars]


def _degree(equation: Any, operands: list[Degree]) -> Degree:
    name = equation.primitive.name
    if any(getattr(result.aval, "dtype", None) != np.float64 for result in equation.outvars):
        return Degree.OTHER  # rounding is not linear
    if name in _PRODUCTS:
        linear = not all(operands)
    else:
        linear = name in _LINEAR and sum(operands[_LINEAR[name]]) == sum(operands)
    if not linear:
        return Degree.OTHER
    return max(*operands, Degree.UNIFORM if _is_uniform(equation, operands) else Degree.AFFINE)


def _is_uniform(equation: Any, operands: list[Degree]) -> bool:
    """Whether a linear operation keeps each element in its place, and scales them all alike."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    return name in _ELEMENTWISE and all(
        variable.aval.shape == shape if degree else name not in _SCALING or variable.aval.size == 1
        for variable, degree in zip(equation.invars, operands, strict=True)
    )
