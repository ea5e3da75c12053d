"""Columns whose names say what they hold."""

import re
from difflib import SequenceMatcher
from typing import NamedTuple

from fkjax.io import cells
from fkjax.tables.table import Table


class Role(NamedTuple):
    """A kind of column, known by its name without punctuation or letter case."""

    pattern: str

    def __call__(self, table: Table) -> list[str]:
        """The table's columns of this kind."""
        names = [x for x in table.names if not (table.earlier and x in table.earlier.names)]
        return [name for name in names if names.count(name) == 1 and self.fits(name)]

    def fits(self, name: str) -> bool:
        return bool(re.fullmatch(self.pattern, re.sub(r"[\s_.()\[\]-]", "", cells.fold(name))))


_NUMBER = r"(id(ent(ifier)?|num)?|no|nr|num(ber)?|code|key|#)"
_PERSON = r"(u?subj(ect)?|patient|participant|person|individual)"
identifiers = Role(
    rf"(unique|study|trial)?{_PERSON}(study|trial)?({_NUMBER}|name)?|(pat|pt|record){_NUMBER}?"
    rf"|(sub|study|case|rand(om(i[sz]ation)?)?|screen(ing)?|trial){_NUMBER}"
    rf"|[prsu]?id(num|no|nr|{_PERSON}|pat)?|mrn"
)
sites = Role(
    rf"(study|trial)?(site|cent(re|er)|hospital|clinic|inst(itution)?|country|study|trial|cohort)"
    rf"({_NUMBER}|name)?"
)
clusters = Role(
    rf"{sites.pattern}|(cluster|school|class(room)?|village|community|practice|ward|household"
    rf"|family|facility|district|region|gp|physician|therapist)({_NUMBER}|name)?"
)
# What differs by arm in any trial.
supplies = Role(r".*(kit|lot|batch|pack|bottle|dos|drug|trt|treat|arm|regimen|rand|conc).*")
exposures = Role(
    r".*(follow|expos|atrisk|(person|patient|pt)(year|yr|month|day|time)).*|offset|pyears|pyrs"
    r"|(fup?|obs(erv(ed|ation))?)(year|yr|month|week|day|time|dur|len).*|fup?"
)
durations = Role(rf"{exposures.pattern}|.*(year|yr|month|week|day|time|dur).*")
parameters = Role(r"param(cd|n|eter)?|.*testcd|test|measure|variable")
visits = Role(rf"(a?visit|timepoint|week|month)({_NUMBER}|n|name)?|(redcap)?eventname")
study_days = Role(r"(a|visit|[a-z]{2})dy|(study)?day")
flags = Role(r".*fl(ag)?")
# What tells a patient's rows apart by the plan, so that choosing by it chooses no outcome.
scheduled = Role(
    rf"{visits.pattern}|{parameters.pattern}|anl\d+fl|ablfl|atptn?|a?period|cycle|phase"
    r"|epoch|etype|occasion|wave|(redcap)?repeatinst(ance|rument)|form"
)
counts = Role(
    r"n|count|counts|cnt|freq|frequency|(f|case|freq)?(weight|wt|wgt)s?"
    r"|(n|no|num|number|count)(of)?(obs|cases|patients|pts|subjects|subj)?"
)
_START = Role(
    r"(t|time|age|date|day|study)?(at|of)?(start|entry|enter|begin|enrol+(ment)?|rand(om)?"
    r"(i[sz](ed|ation))?)(dt|dtm|date|day|time|age)?|t0|time0|age(0|in|baseline)?|trtsdt"
)
stops = Role(r"(t|time|age|date|day)?(stop|end|exit)(dt|date|day|time|age)?|t1?|time[12]?")
after_randomisation = Role(
    r"comp(l|\d*)fl|complete[dr]s?|(pprot|pps?|saf|eff|dth|dsrae)fl|perprotocol|adheren(t|ce)"
    r"|complian(t|ce)|discon.*|drop(ped)?out|withdr[ae]w.*|eo[st]stt|dc[st]?reas.*|dcdecod"
    r"|respon(se|der|ded)|p?chg|avalc?|avalcat\d|crit\d+fl|cnsr|censored|evntdesc|died|dead|death"
    r"|relapsed?|progress(ed|ion)|crossover|rescue.*|trtdur.?"
)
derivations = Role(
    r"dtype|(aval|outcome)?(imputed|imputation|impfl)(flag|fl|method)?|locf(fl|flag)?"
)
_ARM = "(arm|group|treatment|trt|drug)"
arms_received = Role(
    rf"trt\d*an?|actarm(cd)?|(actual|received){_ARM}|{_ARM}(actual|received)|astreated"
)
_PLANNED = Role(
    rf"trt\d*pn?|arm(cd)?|(planned|assigned|allocated|rand(omi[sz]ed)?){_ARM}|allocation"
    rf"|{_ARM}(planned|assigned|allocated|randomi[sz]ed)"
)


def planned(table: Table) -> set[str]:
    """The columns that choose among a patient's rows, by the plan."""
    return {*scheduled(table), *derivations(table)}


def starts(table: Table) -> list[str]:
    """An age comes last, since it is the least sure."""
    return sorted(_START(table), key=lambda name: cells.fold(name) == "age")


def arms_planned(table: Table, received: str) -> list[str]:
    """The one whose name is nearest to that of the treatment `received` comes first."""
    return sorted(_PLANNED(table), key=lambda name: -SequenceMatcher(a=name, b=received).ratio())
