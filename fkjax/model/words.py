"""A formula in the user's own labels: as we print it for people, and back from that."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

EVERYONE = "everyone"
ZERO_ONE = 0.0, 1.0

_QUOTED = r"""'[^']*'|"[^"]*\""""
_AROUND = r"^\s*(patients with|roughly) | \((observed: |this wording misplaces ).*\)\s*$"
_SIGNS = {">=": "≥", "<=": "≤", "==": "=", "!=": "≠", "`": ""}
_JOINS = {" when ": ") and (", "; or ": ")) or (("}


class TwoLevels(NamedTuple):
    """How the user writes a binary biomarker, which we hold as 0 and 1."""

    labels: tuple[str, ...]
    numbers: tuple[float, ...] | None = ZERO_ONE  # that a comparison sees, unless it has none
    is_flag: bool = True  # whether its name alone stands for its second level

    def comparison(self, name: str, level: int) -> str:
        """The formula for one of its levels."""
        own = quoted(self.labels[level]) if self.numbers is None else f"{self.numbers[level]:.15g}"
        return f"{name} == {own}"


# The labels of each factor, and of each binary biomarker that has any.
Levels = Mapping[str, Sequence[str] | TwoLevels]


def labels_of(levels: Sequence[str] | TwoLevels) -> Sequence[str]:
    return levels.labels if isinstance(levels, TwoLevels) else levels


def quoted(label: str) -> str:
    return f'"{label}"' if "'" in label else f"'{label}'"


def spelled(name: str) -> str:
    """A biomarker's name as a formula has it."""
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in ("and", "or", "not", EVERYONE)
    return name if plain else f"`{name}`"


def in_words(formula: str, levels: Levels, bare: bool = False) -> str:
    """Who meets it. If `bare`, for a row of a table."""
    if formula == EVERYONE:
        return formula if bare else "all patients"
    signs, formula = "|".join([_QUOTED, *_SIGNS]), re.sub(_AROUND, "", formula)
    formula = re.sub(signs, lambda found: _SIGNS.get(found[0], found[0]), formula)
    for name, own in levels.items():
        if isinstance(own, TwoLevels):
            formula = _rewritten(formula, name, own, [f"{name} = {x}" for x in own.labels])
    return formula if bare else f"patients with {formula}"


def with_codes(formula: str, levels: Levels) -> str:
    """A name alone would mislead where a biomarker is coded 1 and 2, so it gets its code."""
    for name, own in levels.items():
        if isinstance(own, TwoLevels) and own.numbers not in (None, ZERO_ONE):
            texts = [own.comparison(spelled(name), level) for level in (0, 1)]
            formula = _rewritten(formula, name, own, texts)
    return formula


def _rewritten(formula: str, name: str, levels: TwoLevels, texts: Sequence[str]) -> str:
    """With each whole condition on this biomarker as the text for the level that it picks."""
    condition = (
        rf"(?P<before>(?:^|[(&|]|\band\b|\bor\b)\s*)(?P<negated>not\s+)?`?{re.escape(name)}`?"
        rf"(?:\s*(?P<test>[=!]?=|≠)\s*(?P<value>{_QUOTED}|-?[\d.]+))?(?=\s*($|[)&|]|and\b|or\b))"
    )
    values = [[f"{mark}{label}{mark}" for label in levels.labels] for mark in "'\""]
    values.append([f"{x:.15g}" for x in levels.numbers or ()])

    def rewritten(found: re.Match[str]) -> str:
        if found["value"] is None:
            second = True
        elif places := [each.index(found["value"]) for each in values if found["value"] in each]:
            second = bool(places[0]) == (found["test"] in ("=", "=="))
        else:
            return found[0]
        return found["before"] + texts[second != bool(found["negated"])]

    return re.sub(condition, rewritten, formula)


def as_formula(text: str, names: Sequence[str], levels: Levels) -> str:
    """A formula stays as it is. Our words for a subgroup or a subspace become one."""
    if text.strip() in (EVERYONE, "all patients") and text.strip() not in names:
        return "1"
    text = re.sub(_AROUND, "", text)
    # Where a, b and a-b are all biomarkers, the last needs its backticks.
    own = [n for n in names if n in text and spelled(n) == n]
    own += [n for n in names if n in text and _is_whole(n, names)]
    labels = [label for name in own for label in labels_of(levels.get(name, ()))]
    condition = (
        rf"{_QUOTED}|(?<![\w.])(?P<name>`[^`]+`|{_any_of(own)})(?![\w.])"
        rf"(?:\s*(?P<test>=|≠)\s*(?P<label>{_any_of(labels)})(?![\w.])"
        r"| in \[(?P<lower>[^],]+),(?P<upper>[^],]+)\]| in \{(?P<among>[^}]+)\})?"
        rf"|(?P<join>{_any_of([join for join in _JOINS if join.strip() not in names])})"
    )
    joined = False

    def written(found: re.Match[str]) -> str:
        nonlocal joined
        if found["join"]:
            joined = True
            return _JOINS[found["join"]]
        if not found["name"]:
            return found[0]
        name = found["name"] if found["name"][0] == "`" else spelled(found["name"])
        known = labels_of(levels.get(name.strip("`"), ()))
        if found["label"] in known:
            return f"{name} {found['test']} {quoted(found['label'])}"
        if found["lower"]:
            return f"({found['lower']} <= {name} <= {found['upper']})"
        if found["among"]:
            each = re.findall(rf"(?:^|, )({_any_of(known)}|[^,]+)(?=, |$)", found["among"])
            return f"({' or '.join(f'{name} == {quoted(label)}' for label in each)})"
        return name + found[0][len(found["name"]) :]

    text = re.sub(condition, written, text)
    return f"(({text}))" if joined else text


def _is_whole(name: str, names: Sequence[str]) -> bool:
    """Whether a name that needs backticks could mean nothing else without them."""
    words = re.findall(r"[^\W\d][\w.]*", name)
    return any(word not in (*names, "and", "or", "not") for word in words)


def _any_of(texts: Sequence[str]) -> str:
    """A pattern that tries the longest first."""
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"
