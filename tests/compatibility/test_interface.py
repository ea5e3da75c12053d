"""A program written against one release works in later ones."""

import json

import pytest

from tests.compatibility import RELEASES
from tests.compatibility.interface import breaks, describe, parameters

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

# Now None, for the family's own direction. For the Gaussian family that is what False meant.
SAME_MEANING = tuple(
    f"{name} has lost default False" for name in ("lower_is_better", "--lower-is-better")
)
# Now None, for as many as an analysis needs. The results agree within Monte Carlo error.
SAME_MEANING += tuple(
    f"{verb}{name} has lost default 1000"
    for verb in ("simulate", "calibrate", "search")
    for name in ("(): draws", ": --draws")
)


def test_all_that_was_released_is_still_there(tmp_path):
    assert RELEASES
    today = describe(tmp_path)
    for release in RELEASES:
        released = json.loads((release / "interface.json").read_text(encoding="utf-8"))
        found = [each for each in breaks(released, today) if not each.endswith(SAME_MEANING)]
        assert found == [], release.name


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
