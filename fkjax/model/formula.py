"""Arithmetic over biomarkers. A formula is parsed and walked, never executed."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.errors import InputError, require_among, unknown
from fkjax.model.patients import pad_rows
from fkjax.model.words import ZERO_ONE, Levels, TwoLevels, as_formula, labels_of, spelled
from fkjax.runtime.compiler import on_host

MAX_LENGTH = 10_000
MAX_DEPTH = 100
_ROUNDING = 4e-15  # of their sizes, by which two amounts may differ that are equal in decimals


class _Amount(NamedTuple):
    value: Array
    size: Array  # of the numbers that it came from, which sets its rounding error


Columns = Mapping[str, Array]
Cdf = Callable[[str, Array], Array]  # a biomarker's distribution function in the population
_Node = Callable[[Columns, Cdf], _Amount]

_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TESTS: dict[type, Callable[..., Array]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: lambda *each: reduce(jnp.logical_and, each),
    ast.Or: lambda *each: reduce(jnp.logical_or, each),
}
_FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    "abs": (jnp.abs, 1),
    "exp": (jnp.exp, 1),
    "log": (jnp.log, 1),
    "sqrt": (jnp.sqrt, 1),
    "sin": (jnp.sin, 1),
    "cos": (jnp.cos, 1),
    "tanh": (jnp.tanh, 1),
    "logit": (lambda p: jnp.log(p / (1 - p)), 1),
    "logistic": (jax.nn.sigmoid, 1),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "where": (lambda test, a, b: jnp.where(jnp.isnan(test), test, jnp.where(test, a, b)), 3),
}
_SELECTING = "abs", "min", "max", "where"
_KEYWORDS = ("and", "or", "not")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?:`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?)"
    r"""(?:\s*(?P<test>[=!]?=|≠)\s*(?P<level>"[^"]*"|'[^']*'))?"""
    r"|(?P<sign>\*\*|[<>=!]?=|&&?|\|\|?|[-+*/^<>(),≥≤≠−×])|(?P<space>\s+)|(?P<other>.)",
    re.DOTALL,
)
_SPELLINGS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SPELLINGS |= {"≥": ">=", "≤": "<=", "≠": "!=", "=": "==", "−": "-", "×": "*"}


@dataclass(frozen=True)
class Formula:
    """A comparison sees a binary biomarker's own values. Elsewhere it is 1 for its second level."""

    text: str
    biomarkers: tuple[str, ...]  # and any other names that it may use
    levels: tuple[tuple[str, tuple[str, ...] | TwoLevels], ...] = ()  # as far as they are known
    lenient: bool = False  # whether a factor's level that is not among them matches no one
    names: list[str] = field(default_factory=list, compare=False)  # that it uses, with any cdf
    compared: set[str] = field(default_factory=set, compare=False)  # binary ones, with numbers
    labelled: set[str] = field(default_factory=set, compare=False)  # binary ones, with labels
    # The biomarker's place and its least value, if all that it says is "biomarker >= number".
    threshold: tuple[int, float] | None = field(init=False, compare=False, default=None)
    _root: _Node = field(init=False, compare=False, repr=False)

    @classmethod
    def of(
        cls, text: str, biomarkers: tuple[str, ...], levels: Levels, lenient: bool = False
    ) -> "Formula":
        own = {n: x if isinstance(x, TwoLevels) else tuple(x) for n, x in levels.items()}
        return cls(text, biomarkers, tuple((n, own[n]) for n in biomarkers if n in own), lenient)

    def __post_init__(self) -> None:
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"a formula has at most {MAX_LENGTH:,} characters.")
        tokens = _TOKEN.finditer(as_formula(self.text, self.biomarkers, dict(self.levels)))
        source = " ".join(map(self._translate, tokens)).strip()
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except SyntaxError as error:
            if "too many" in error.msg:
                raise self._too_deep() from None
            raise self._error("check its brackets, and write products with *") from None
        object.__setattr__(self, "_root", self._build(tree.body, 0, compared=False))
        match tree.body:
            case ast.Compare(ast.Name(name), [ast.GtE()], [ast.Constant(float(number))]):
                least = int(name[1:]), number * (1 - 2 * _ROUNDING)
                object.__setattr__(self, "threshold", None if self.compared else least)

    def __call__(self, columns: Columns, cdf: Cdf) -> Array:
        return self._root(columns, cdf).value

    def on_host(self, x: np.ndarray) -> np.ndarray:
        """Its values `at` real patients."""
        return on_host(self.at)(pad_rows(x))[: len(x)]

    def members(self, x: np.ndarray) -> np.ndarray:
        """Which real patients are in it, as a subgroup. One who lacks a value may be in none."""
        values = self.on_host(x)
        undecided = np.isnan(values) & np.isnan(x).any(axis=1)
        if not np.all(np.isin(values, (0, 1)) | undecided):
            raise InputError(
                f"{self.text!r} must be true or false for every patient, as 'age >= 65' is."
            )
        if not (values == 1).any():
            raise InputError(f"the subgroup {self.text!r} is empty. Check its units.")
        return np.asarray(values == 1)

    def at(self, x: Array) -> Array:
        """For each row of biomarkers. There is no population, so `cdf` is undefined."""
        columns = dict(zip(self.biomarkers, x.T, strict=False))
        return jnp.broadcast_to(self(columns, lambda name, values: jnp.nan * values), len(x))

    def _translate(self, token: re.Match[str]) -> str:
        """Only numbers, signs, functions and numbered biomarkers reach Python's parser."""
        name = token["quoted"] or token["name"]
        if token["number"]:
            if not math.isfinite(number := float(token[0])):
                raise self._error(f"{token[0]:.20} is too large")
            return repr(number)
        if token["other"]:
            raise self._error(f"{token[0]!r} is not allowed")
        if name is None:
            return _SPELLINGS.get(token[0], token[0].strip())
        if token["name"] in _KEYWORDS:
            return " ".join(token[0].split())
        if token["call"]:
            require_among("function", [name], (*_FUNCTIONS, "cdf"))
            self.names.extend({name} & {"cdf"})
            return name + "("
        if name == "pi" and name not in self.biomarkers:
            return repr(math.pi)
        require_among("biomarker", [name], self.biomarkers)
        self.names.append(name)
        return self._biomarker(name, token)

    def _biomarker(self, name: str, token: re.Match[str]) -> str:
        """Its place follows x for its value, or k for the number behind its label."""
        place, levels = self.biomarkers.index(name), dict(self.levels).get(name)
        is_factor = levels is not None and not isinstance(levels, TwoLevels)
        if token["level"] is None:
            if is_factor and not token.string[: token.start()].rstrip().endswith("cdf("):
                example = (*labels_of(levels or ()), "A")[0]
                raise self._error(f"compare a factor with a level in quotes: {name} == {example!r}")
            return f"x{place}"
        if levels is None:
            raise self._error(f"{name!r} is not a factor and has no labels, so give it a number")
        texts = token["level"][1:-1], *labels_of(levels)
        level, *known = (unicodedata.normalize("NFC", text) for text in texts)
        if known and level not in known and not (self.lenient and is_factor):
            raise unknown(f"level of {name}", level, known)
        self.labelled.update([name] * (not is_factor))
        test = _SPELLINGS.get(token["test"], token["test"])
        return f"(k{place} {test} {[*known, level].index(level)}.0)"

    def _build(self, node: ast.expr, depth: int, compared: bool) -> _Node:
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def parts(*operands: ast.expr, compared: bool = compared) -> list[_Node]:
            return [self._build(operand, depth + 1, compared) for operand in operands]

        def apply(rule: Callable[..., _Amount], operation: Any, nodes: list[_Node]) -> _Node:
            return lambda columns, cdf: rule(operation, *(each(columns, cdf) for each in nodes))

        match node:
            case ast.Constant(float(number)):
                return lambda columns, cdf: _exact(jnp.asarray(number, float))
            case ast.Name(name):
                return self._column(name, compared)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_arithmetic, op, parts(left, right))
            case ast.UnaryOp(ast.Not(), operand):
                return apply(_logical, jnp.logical_not, parts(operand, compared=False))
            case ast.UnaryOp(sign, operand):
                return apply(_carrying, _OPERATORS[type(sign)], parts(operand))
            case ast.BoolOp(join, values):
                return apply(_logical, _TESTS[type(join)], parts(*values, compared=False))
            case ast.Compare(left, tests, rest):
                return apply(_comparison, tests, parts(left, *rest, compared=True))
            case ast.Call(ast.Name("cdf"), [ast.Name(name)], []):
                biomarker = self.biomarkers[int(name[1:])]
                return lambda columns, cdf: _exact(cdf(biomarker, columns[biomarker]))
            case ast.Call(ast.Name("cdf")):
                raise self._error("cdf takes the name of one biomarker")
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error(f"{name} takes {count} argument{'s' * (count > 1)}")
                first = parts(arguments[0], compared=compared and name != "where")
                rule = _carrying if name in _SELECTING else _afresh
                return apply(rule, function, first + parts(*arguments[1:]))
            case ast.Tuple():
                raise self._error("write decimals with a point, and commas only between arguments")
        raise self._error("check its signs, and write products with *")

    def _column(self, code: str, compared: bool) -> _Node:
        name = self.biomarkers[int(code[1:])]
        levels, numbers = dict(self.levels).get(name), ZERO_ONE
        if isinstance(levels, TwoLevels) and code[0] == "x":
            if not (levels.numbers if compared else levels.is_flag):
                choices = " or ".join(levels.comparison(spelled(name), level) for level in (0, 1))
                raise self._error(f"say which level of {name!r} is meant: {choices}")
            if compared and levels.numbers:
                self.compared.add(name)
                numbers = levels.numbers[0], levels.numbers[1]
        if numbers == ZERO_ONE:
            return lambda columns, cdf: _exact(columns[name])
        return lambda columns, cdf: _exact(numbers[0] + (numbers[1] - numbers[0]) * columns[name])

    def _too_deep(self) -> InputError:
        return self._error(f"it is nested more than {MAX_DEPTH} deep")

    def _error(self, problem: str) -> InputError:
        return InputError(f"cannot read the formula {self.text!r:.80}: {problem}.")


def _exact(value: Array) -> _Amount:
    return _Amount(value, jnp.abs(value))


def _afresh(function: Callable[..., Array], *amounts: _Amount) -> _Amount:
    return _exact(function(*(each.value for each in amounts)))


def _carrying(function: Callable[..., Array], *amounts: _Amount) -> _Amount:
    """For a function that gives one of its arguments, or its opposite, with its error."""
    value = function(*(each.value for each in amounts))
    sizes = (jnp.where(abs(each.value) == abs(value), each.size, 0) for each in amounts)
    return _Amount(value, reduce(jnp.maximum, sizes))


def _arithmetic(op: ast.operator, left: _Amount, right: _Amount) -> _Amount:
    value = _OPERATORS[type(op)](left.value, right.value)
    match op:
        case ast.Add() | ast.Sub():
            return _Amount(value, left.size + right.size)
        case ast.Mult():
            return _Amount(value, left.size * right.size)
        case ast.Div():
            return _Amount(value, left.size * right.size / right.value**2)
    return _exact(value)


def _comparison(tests: list[ast.cmpop], *amounts: _Amount) -> _Amount:
    """Amounts that only rounding parts are equal, as 1.1 * 50 and 55 are."""

    def holds(test: ast.cmpop, left: _Amount, right: _Amount) -> Array:
        slack = jnp.nan_to_num(_ROUNDING * (left.size + right.size), posinf=0)
        tied = jnp.abs(left.value - right.value) <= slack
        return _TESTS[type(test)](jnp.where(tied, right.value, left.value), right.value)

    links = map(holds, tests, amounts, amounts[1:])
    return _indicator(reduce(jnp.logical_and, links), amounts)


def _logical(test: Callable[..., Array], *amounts: _Amount) -> _Amount:
    return _indicator(test(*(each.value for each in amounts)), amounts)


def _indicator(holds: Array, operands: tuple[_Amount, ...]) -> _Amount:
    """1 or 0, except that an undefined operand stays undefined instead of counting as false."""
    undefined = reduce(jnp.logical_or, (jnp.isnan(each.value) for each in operands))
    return _exact(jnp.where(undefined, jnp.nan, holds.astype(float)))
