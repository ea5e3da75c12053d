"""Whether a formula picks the same level of a binary biomarker in the plan and at every look."""

from collections.abc import Iterable
from dataclasses import replace

from fkjax.data.record import Coding
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.model.words import ZERO_ONE, Levels, TwoLevels, in_words, with_codes
from fkjax.monitoring.look import Look
from fkjax.study.spec import Study, written_levels
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.menu import formula_of


def require_planned_labels(study: Study, test: EfficacyTest, model: Model, coding: Coding) -> None:
    """A menu that is built has both levels, so it matters less which is which."""
    for text in test.design.subgroups:
        for name in set(formula_of(text, model, coding.written).names) & set(coding.levels):
            if name not in study.data.levels and coding.numbers[name] != ZERO_ONE:
                zero, one = coding.labels(name)
                raise InputError(
                    f"the subgroup {text!r} was planned with {name!r} as 0 and 1, but the data "
                    f"have {zero!r} and {one!r}. Say which is 0 and which is 1 in the study's "
                    f'[data], as in `levels = {{ "{name}" = ["{zero}", "{one}"] }}`, and use those '
                    "labels in any comparison."
                )
    planned = written_levels(study, {})
    if text := _ambiguous(test.names, model, planned, coding):
        raise InputError(
            f"the subgroup {text!r} means {in_words(text, planned)} in the study, but "
            f"{in_words(text, coding.written)} by the data's own codes. Compare with a label in "
            "quotes instead."
        )


def named_for(test: EfficacyTest, coding: Coding, previous: Look | None) -> EfficacyTest:
    """A built menu names a level by the data's own code, and keeps the names that it began with."""
    if test.design.subgroups:
        return test
    names = tuple(with_codes(name, coding.written) for name in test.names)
    if previous:
        then = [in_words(name, previous.fit.data.coding.written) for name in previous.test.names]
        names = (
            previous.test.names if then == [in_words(x, coding.written) for x in names] else names
        )
    return test if names == test.names else replace(test, menu=test.menu._replace(names=names))


def require_same_meanings(previous: Look, coding: Coding) -> None:
    texts = [each.stated.each[0].text for each in previous.state.criteria if each.stated]
    texts += previous.test.names
    earlier = previous.fit.data.coding.written
    if text := _ambiguous(texts, previous.fit.model, earlier, coding):
        raise InputError(
            f"the previous look took {text!r} for {in_words(text, earlier)}, but it means "
            f"{in_words(text, coding.written)}. Write the one that was meant with its label in "
            "quotes, and run the looks again from the first."
        )


def _ambiguous(texts: Iterable[str], model: Model, other: Levels, coding: Coding) -> str | None:
    """The first formula that compares a biomarker whose numbers are not those of `other`."""

    def numbers(levels: Levels, name: str) -> object:
        own = levels.get(name)
        return own.numbers if isinstance(own, TwoLevels) else ZERO_ONE

    differing = {n for n in coding.levels if numbers(other, n) != numbers(coding.written, n)}
    for text in texts if differing else ():
        if formula_of(text, model, coding.written).compared & differing:
            return text
    return None
