"""What people call the columns, and their units. Formulas and JSON keep the columns' names."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from fkjax.model.words import EVERYONE, Levels, in_words

_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""
_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# What follows a name in a whole condition on its value, and what may stand before and after that.
_AMOUNT = rf"\s*[<>≤≥=≠]=?\s*{_NUMBER}| in \[{_NUMBER}, {_NUMBER}\]| {_NUMBER} to {_NUMBER}"
_OPENS = r"(^|[(:,<≤]|\b(and|or|not|with|when|roughly))\s*$"
_CLOSES = r"(?=\s*($|[(),;]|(and|or|when)\b))"


@dataclass(frozen=True)
class Naming:
    """Whatever has no label goes by its name."""

    labels: Mapping[str, str] = field(default_factory=dict)  # by biomarker
    units: Mapping[str, str] = field(default_factory=dict)
    outcome: str = ""  # its label
    unit: str = ""  # the outcome's
    time: str = ""  # the unit of time

    def over(self, other: "Naming") -> "Naming":
        """With the other's words wherever this has none."""
        return Naming(
            labels={**other.labels, **self.labels},
            units={**other.units, **self.units},
            outcome=self.outcome or other.outcome,
            unit=self.unit or other.unit,
            time=self.time or other.time,
        )

    def label(self, name: str) -> str:
        """Of a biomarker, or of a product of two."""
        parts = name.split("*")
        labelled = any(part in self.labels for part in parts)
        return " × ".join(self.labels.get(part, part) for part in parts) if labelled else name

    def title(self, name: str) -> str:
        """For an axis or a table."""
        return titled(self.label(name), self.units.get(name, ""))

    def words(self, text: str) -> str:
        """Conditions on biomarkers, with labels for their names and units after their values."""

        def worded(name: str, amount: str, whole: bool) -> str:
            unit = self.units.get(name, "") * whole
            return self.label(name) + (with_unit(amount, unit) if amount else "")

        return _rewritten(text, dict.fromkeys([*self.labels, *self.units], ""), worded)

    def who(self, formula: str, levels: Levels, bare: bool = False) -> str:
        """Those who meet a formula. If `bare`, for a row of a table."""
        if formula == EVERYONE:
            return in_words(formula, levels, bare)
        return "patients with " * (not bare) + self.words(in_words(formula, levels, bare=True))

    def formula(self, text: str, names: Iterable[str]) -> str:
        """Back from those `words`, so that what was printed can be typed in."""
        known = set(names)
        name_of = {x: name for name, x in self.labels.items() if x not in known}
        name_of |= {name: name for name in self.units}
        units = {x: self.units.get(name, "") for x, name in name_of.items()}
        return _rewritten(text, units, lambda found, amount, _: name_of[found] + amount)


def _rewritten(text: str, units: Mapping[str, str], write: Callable[[str, str, bool], str]) -> str:
    """Each mention of a key of `units`, with any amount after it, and that in its unit."""
    if not units:
        return text
    keys = sorted(units, key=len, reverse=True)
    after = {key: unit and f"(?: ?{re.escape(unit)})?" for key, unit in units.items()}
    mentions = (
        rf"(?P<name{k}>{re.escape(key)})(?![\w.])"
        rf"(?:(?P<amount{k}>{_AMOUNT}){after[key]}{_CLOSES})?"
        for k, key in enumerate(keys)
    )

    def rewritten(found: re.Match[str]) -> str:
        for k, key in enumerate(keys):
            if found[f"name{k}"]:
                whole = bool(re.search(_OPENS, text[: found.start()]))
                return write(key, found[f"amount{k}"] or "", whole)
        return found[0]

    return re.sub(rf"{_QUOTED}|(?<![\w.])(?<![=≠] )(?:{'|'.join(mentions)})", rewritten, text)


def with_unit(amount: str, unit: str) -> str:
    return f"{amount}{' ' * (unit not in ('', '%'))}{unit}"


def capitalised(text: object) -> str:
    """Unless it starts with a symbol such as z. The rest may be a user's, and stays as it is."""
    return re.sub(r"^[a-z](?=[a-z])", lambda letter: letter[0].upper(), str(text))


def titled(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label
