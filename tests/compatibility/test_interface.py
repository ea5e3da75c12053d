"""A program written against one release works in later ones."""

import json

import pytest

from tests.compatibility import RELEASES
from tests.compatibility.interface import breaks, describe, parameters

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

# The defaults that have changed since the last release. CHANGELOG.md has the step for each.
CHANGED = [
    "fkjax.interim(): seed has lost default 0",
    "$ fkjax interim: --seed has lost default 0",
    "Outcome(): lower_is_better has lost default False",
    "Design(): type1 has lost default 0.05",
    "Design(): margin has lost default 0.0",
    "Design(): futility_margin has lost default 0.0",
    "Design(): test has lost default 'posterior'",
]


def test_all_that_the_last_manual_showed_is_still_there(tmp_path):
    released = json.loads((RELEASES[-1] / "interface.json").read_text(encoding="utf-8"))
    assert sorted(breaks(released, describe(tmp_path))) == sorted(CHANGED)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["f: c is gone"]),
        (lambda a, b=5, *, c=2: 0, ["f: b has lost default 1"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["f: b has lost position 1"]),
        (lambda a, /, b=1, *, c=2: 0, ["f: a has lost keyword"]),
        (lambda a, b=1, *, c=2, new: 0, ["f: new is now required"]),
    ],
)
def test_which_changes_break_a_call(function, expected):
    old = {"f": parameters(lambda a, b=1, *, c=2: 0)}
    assert list(breaks(old, {"f": parameters(function)})) == expected


def test_names_may_come_but_not_go():
    old = {"table": ["a", "b"]}
    assert list(breaks(old, {"table": ["new", "b", "a"], "g": {"x": ["required"]}})) == []
    assert list(breaks(old, {"table": ["a"]})) == ["table: b is gone"]
    assert list(breaks(old, {})) == ["table is gone"]
