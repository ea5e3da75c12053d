import contextlib
import operator

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from fkjax import InputError
from fkjax.model.formula import Formula

COLUMNS = {
    "a": np.array([-1.5, 0.0, 2.0]),
    "BL.PD": np.array([3.0, 1.0, 2.0]),
    "heart rate": np.array([1.0, 0.0, 1.0]),
    "lambda": np.array([4.0, 9.0, 16.0]),
}


def value(text):
    with jax.enable_x64(True):
        formula = Formula(text, tuple(COLUMNS))
        return np.broadcast_to(formula(COLUMNS, lambda name, x: x / 10), 3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * a ^ 2", [8.75, 2, 14]),
        ("-a**2", [-2.25, 0, -4]),
        ("1 / 2", [0.5] * 3),
        ("010 + .5e1", [15] * 3),
        ("-1 < a <= 0", [0, 1, 0]),
        ("(a > 0) + (BL.PD > 1)", [1, 0, 2]),
        ("a >= 0 & BL.PD > 1", [0, 0, 1]),
        ("a > 0 || not(`heart rate`)", [0, 1, 1]),
        ("sqrt (lambda)\n - min(a, 0)", [3.5, 3, 4]),
        ("where(a > 0, log(a), 7)", [7, 7, np.log(2)]),
        ("logistic(0) * cdf(BL.PD)", [0.15, 0.05, 0.1]),
        ("log(a) > 0", [np.nan, 0, 1]),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("a.real", "unknown biomarker"),
        ("a[0]", "not allowed"),
        ("BL.PE", "Did you mean 'BL.PD'"),
        ("2a", "products with"),
        ("2 (a)", "products with"),
        ("a $ 1", "not allowed"),
        ("0,5 * a", "decimals with a point"),
        ("max(a)", "takes 2"),
        ("cdf(a + 1)", "one biomarker"),
        ("1e999", "too large"),
        ("", "cannot read"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("-" * 5000 + "a", "nested"),
        ("a+" * 20_000, "at most"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "<": operator.lt}
leaves = st.one_of(
    st.sampled_from([(f"`{name}`", column) for name, column in COLUMNS.items()]),
    st.integers(0, 9).map(lambda number: (str(number), np.full(3, float(number)))),
)


def joined(parts):
    def join(left, sign, right):
        return f"({left[0]} {sign} {right[0]})", 1.0 * OPERATIONS[sign](left[1], right[1])

    return st.builds(join, parts, st.sampled_from(list(OPERATIONS)), parts)


@given(st.recursive(leaves, joined, max_leaves=8))
def test_any_arithmetic_agrees_with_numpy(case):
    np.testing.assert_allclose(value(case[0]), case[1])


PIECES = [*"()+-*/^<>=,&|`. 1e", "a", "not", "or", "abs(", "cdf(", "where(", "**", "\n", "if"]


@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES)).map("".join)))
def test_any_text_is_evaluated_or_refused(text):
    with contextlib.suppress(InputError):
        assert value(text).dtype == float
