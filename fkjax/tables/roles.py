"""Columns whose names say what they hold."""

import re

from fkjax.io import cells
from fkjax.tables.table import Table

_NUMBER = r"(id(ent(ifier)?|num)?|no|nr|num(ber)?|code|key|#)"
_PERSON = r"(u?subj(ect)?|patient|participant|person|individual)"
_IDENTIFIER = re.compile(
    rf"(unique|study|trial)?{_PERSON}(study|trial)?({_NUMBER}|name)?|(pat|pt|record){_NUMBER}?"
    rf"|(sub|study|case|rand(om(i[sz]ation)?)?|screen(ing)?|trial){_NUMBER}"
    rf"|[prsu]?id(num|no|nr|{_PERSON}|pat)?|mrn"
)
_SITE = re.compile(
    rf"(study|trial)?(site|cent(re|er)|hospital|clinic|inst(itution)?|country|study|trial|cohort)"
    rf"({_NUMBER}|name)?"
)
_VISIT = re.compile(rf"(a?visit|timepoint|week|month)({_NUMBER}|n|name)?|redcapeventname")


def identifiers(table: Table) -> list[str]:
    return _named(table, _IDENTIFIER)


def sites(table: Table) -> list[str]:
    return _named(table, _SITE)


def visits(table: Table) -> list[str]:
    return _named(table, _VISIT)


def _named(table: Table, pattern: re.Pattern[str]) -> list[str]:
    names = [name for name in table.names if table.names.count(name) == 1]
    return [name for name in names if pattern.fullmatch(re.sub(r"[\s_.-]", "", cells.fold(name)))]
