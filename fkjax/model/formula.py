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

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fkjax.errors import InputError, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 100

Columns = Mapping[str, Array]
Cdf = Callable[[str, Array], Array]  # a biomarker's distribution function in the population
_Node = Callable[[Columns, Cdf], Array]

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
    ast.And: jnp.logical_and,
    ast.Or: jnp.logical_or,
    ast.Not: jnp.logical_not,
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
_KEYWORDS = ("and", "or", "not")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?:`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?)"
    r"""(?:\s*(?P<test>[=!]=)\s*(?P<level>"[^"]*"|'[^']*'))?"""
    r"|(?P<sign>\*\*|[<>=!]=|&&?|\|\|?|[-+*/^<>(),])|(?P<space>\s+)|(?P<other>.)",
    re.DOTALL,
)
_SPELLINGS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or"}


@dataclass(frozen=True)
class Formula:
    text: str
    biomarkers: tuple[str, ...]  # and any other names that it may use
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()  # of each factor, if they are known yet
    lenient: bool = False  # whether a level that is not among them is allowed, and matches no one
    names: list[str] = field(default_factory=list, compare=False)  # that it uses, with any cdf
    # The biomarker's place and the number, if all that it says is "biomarker >= number".
    threshold: tuple[int, float] | None = field(init=False, compare=False, default=None)
    _root: _Node = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"a formula has at most {MAX_LENGTH:,} characters.")
        source = " ".join(self._translate(token) for token in _TOKEN.finditer(self.text)).strip()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except SyntaxError as error:
            if "too many" in error.msg:
                raise self._too_deep() from None
            raise self._error("check its brackets, and write products with *") from None
        object.__setattr__(self, "_root", self._build(tree.body, 0))
        match tree.body:
            case ast.Compare(ast.Name(name), [ast.GtE()], [ast.Constant(float(number))]):
                object.__setattr__(self, "threshold", (int(name[1:]), number))

    def __call__(self, columns: Columns, cdf: Cdf) -> Array:
        return self._root(columns, cdf)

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
            hint = ". To compare, write ==" if token[0] == "=" else ""
            raise self._error(f"{token[0]!r} is not allowed{hint}")
        if name is None:
            return _SPELLINGS.get(token[0], token[0].strip())
        if token["name"] in _KEYWORDS:
            return " ".join(token[0].split())
        if token["call"]:
            if name not in (*_FUNCTIONS, "cdf"):
                raise unknown("function", name, (*_FUNCTIONS, "cdf"))
            self.names.extend({name} & {"cdf"})
            return name + "("
        if name == "pi" and name not in self.biomarkers:
            return repr(math.pi)
        if name not in self.biomarkers:
            raise unknown("biomarker", name, self.biomarkers)
        self.names.append(name)
        return self._biomarker(name, token)

    def _biomarker(self, name: str, token: re.Match[str]) -> str:
        """A factor is compared with a level, since the numbers behind its levels mean nothing."""
        column, levels = f"x{self.biomarkers.index(name)}", dict(self.levels).get(name)
        if token["level"] is None:
            if levels is not None and not self.text[: token.start()].rstrip().endswith("cdf("):
                example = (*levels, "A")[0]
                raise self._error(f"compare a factor with a level in quotes: {name} == {example!r}")
            return column
        if levels is None:
            raise self._error(f"{name!r} is not a factor, so compare it with a number")
        level, *known = (unicodedata.normalize("NFC", x) for x in (token["level"][1:-1], *levels))
        if known and level not in known and not self.lenient:
            raise unknown(f"level of {name}", level, known)
        return f"({column} {token['test']} {[*known, level].index(level)}.0)"

    def _build(self, node: ast.expr, depth: int) -> _Node:
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def apply(function: Callable[..., Array], *operands: ast.expr) -> _Node:
            parts = [self._build(operand, depth + 1) for operand in operands]
            return lambda columns, cdf: function(*(part(columns, cdf) for part in parts))

        match node:
            case ast.Constant(float(number)):
                return lambda columns, cdf: jnp.asarray(number, float)
            case ast.Name(name):
                return lambda columns, cdf: columns[self.biomarkers[int(name[1:])]]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(ast.Not(), operand):
                return apply(_indicator(jnp.logical_not), operand)
            case ast.UnaryOp(sign, operand):
                return apply(_OPERATORS[type(sign)], operand)
            case ast.BoolOp(join, values):
                return apply(_indicator(lambda *a: reduce(_TESTS[type(join)], a)), *values)
            case ast.Compare(left, tests, rest):
                return apply(_indicator(lambda *a: _chain(tests, a)), left, *rest)
            case ast.Call(ast.Name("cdf"), [ast.Name(name)], []):
                biomarker = self.biomarkers[int(name[1:])]
                return lambda columns, cdf: cdf(biomarker, columns[biomarker])
            case ast.Call(ast.Name("cdf")):
                raise self._error("cdf takes the name of one biomarker")
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error(f"{name} takes {count} argument{'s' * (count > 1)}")
                return apply(function, *arguments)
            case ast.Tuple():
                raise self._error("write decimals with a point, and commas only between arguments")
        raise self._error("check its signs, and write products with *")

    def _too_deep(self) -> InputError:
        return self._error(f"it is nested more than {MAX_DEPTH} deep")

    def _error(self, problem: str) -> InputError:
        return InputError(f"cannot read the formula {self.text!r:.80}: {problem}.")


def _chain(tests: list[ast.cmpop], values: tuple[Array, ...]) -> Array:
    links = (_TESTS[type(test)](*values[i : i + 2]) for i, test in enumerate(tests))
    return reduce(jnp.logical_and, links)


def _indicator(test: Callable[..., Array]) -> Callable[..., Array]:
    """1 or 0, except that an undefined operand stays undefined instead of counting as false."""

    def indicator(*operands: Array) -> Array:
        undefined = reduce(jnp.logical_or, map(jnp.isnan, operands))
        return jnp.where(undefined, jnp.nan, test(*operands).astype(float))

    return indicator
