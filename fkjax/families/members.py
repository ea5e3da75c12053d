"""The families, by the names that users give."""

from typing import Any

from fkjax.errors import unknown
from fkjax.families.binary import BINARY
from fkjax.families.family import Family
from fkjax.families.gaussian import GAUSSIAN
from fkjax.families.survival import SURVIVAL

FAMILIES: dict[str, Family] = {family.name: family for family in (GAUSSIAN, BINARY, SURVIVAL)}


def family_named(name: Any) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown("family", str(name), FAMILIES)
    return FAMILIES[name]
