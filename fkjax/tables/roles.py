"""Columns whose names say what they hold."""

import re
from difflib import SequenceMatcher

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
_CLUSTER = re.compile(
    rf"{_SITE.pattern}|(cluster|school|class(room)?|village|community|practice|ward|household"
    rf"|family|facility|district|region|gp|physician|therapist)({_NUMBER}|name)?"
)
# What differs by arm in any trial.
_SUPPLY = re.compile(r".*(kit|lot|batch|pack|bottle|dos|drug|trt|treat|arm|regimen|rand|conc).*")
_EXPOSURE = re.compile(
    r".*(follow|expos|atrisk|(person|patient|pt)(year|yr|month|day|time)).*|offset|pyears|pyrs"
    r"|(fup?|obs(erv(ed|ation))?)(year|yr|month|week|day|time|dur|len).*|fup?"
)
_DURATION = re.compile(rf"{_EXPOSURE.pattern}|.*(year|yr|month|week|day|time|dur).*")
_PARAMETER = re.compile(r"param(cd|n|eter)?|.*testcd|test|measure|variable")
_VISIT = re.compile(rf"(a?visit|timepoint|week|month)({_NUMBER}|n|name)?|(redcap)?eventname")
# What tells a patient's rows apart by the plan, so that choosing by it chooses no outcome.
_SCHEDULE = re.compile(
    rf"{_VISIT.pattern}|{_PARAMETER.pattern}|anl\d+fl|ablfl|atptn?|a?period|cycle|phase"
    r"|epoch|etype|occasion|wave|(redcap)?repeatinst(ance|rument)|form"
)
_COUNT = re.compile(
    r"n|count|counts|cnt|freq|frequency|(f|case|freq)?(weight|wt|wgt)s?"
    r"|(n|no|num|number|count)(of)?(obs|cases|patients|pts|subjects|subj)?"
)
_START = re.compile(
    r"(t|time|age|date|day|study)?(at|of)?(start|entry|enter|begin|enrol+(ment)?|rand(om)?"
    r"(i[sz](ed|ation))?)(dt|dtm|date|day|time|age)?|t0|time0|age(0|in|baseline)?|trtsdt"
)
_STOP = re.compile(r"(t|time|age|date|day)?(stop|end|exit)(dt|date|day|time|age)?|t1?|time[12]?")
_LATER = re.compile(
    r"comp(l|\d*)fl|complete[dr]s?|(pprot|pps?|saf|eff|dth|dsrae)fl|perprotocol|adheren(t|ce)"
    r"|complian(t|ce)|discon.*|drop(ped)?out|withdr[ae]w.*|eo[st]stt|dc[st]?reas.*|dcdecod"
    r"|respon(se|der|ded)|p?chg|avalc?|avalcat\d|crit\d+fl|cnsr|censored|evntdesc|died|dead|death"
    r"|relapsed?|progress(ed|ion)|crossover|rescue.*|trtdur.?"
)
_DERIVED = re.compile(
    r"dtype|(aval|outcome)?(imputed|imputation|impfl)(flag|fl|method)?|locf(fl|flag)?"
)
_ARM = "(arm|group|treatment|trt|drug)"
_RECEIVED = re.compile(
    rf"trt\d*an?|actarm(cd)?|(actual|received){_ARM}|{_ARM}(actual|received)|astreated"
)
_PLANNED = re.compile(
    rf"trt\d*pn?|arm(cd)?|(planned|assigned|allocated|rand(omi[sz]ed)?){_ARM}|allocation"
    rf"|{_ARM}(planned|assigned|allocated|randomi[sz]ed)"
)


def identifiers(table: Table) -> list[str]:
    return _named(table, _IDENTIFIER)


def is_identifier(name: str) -> bool:
    return _matches(_IDENTIFIER, name)


def sites(table: Table) -> list[str]:
    return _named(table, _SITE)


def clusters(table: Table) -> list[str]:
    return _named(table, _CLUSTER)


def is_supply(name: str) -> bool:
    return _matches(_SUPPLY, name)


def exposures(table: Table) -> list[str]:
    return _named(table, _EXPOSURE)


def durations(table: Table) -> list[str]:
    """The exposures, and any others that may be lengths of time."""
    return _named(table, _DURATION)


def parameters(table: Table) -> list[str]:
    return _named(table, _PARAMETER)


def visits(table: Table) -> list[str]:
    return _named(table, _VISIT)


def scheduled(table: Table) -> list[str]:
    return _named(table, _SCHEDULE)


def counts(table: Table) -> list[str]:
    return _named(table, _COUNT)


def starts(table: Table) -> list[str]:
    """An age comes last, since it is the least sure."""
    return sorted(_named(table, _START), key=lambda name: cells.fold(name) == "age")


def stops(table: Table) -> list[str]:
    return _named(table, _STOP)


def after_randomisation(table: Table) -> list[str]:
    return _named(table, _LATER)


def derivations(table: Table) -> list[str]:
    return _named(table, _DERIVED)


def arms_received(table: Table) -> list[str]:
    return _named(table, _RECEIVED)


def arms_planned(table: Table, received: str) -> list[str]:
    """The one whose name is nearest to that of the treatment `received` comes first."""
    return sorted(
        _named(table, _PLANNED), key=lambda name: -SequenceMatcher(a=name, b=received).ratio()
    )


def _named(table: Table, pattern: re.Pattern[str]) -> list[str]:
    names = [name for name in table.names if table.names.count(name) == 1]
    return [name for name in names if _matches(pattern, name)]


def _matches(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(re.sub(r"[\s_.()\[\]-]", "", cells.fold(name))))
