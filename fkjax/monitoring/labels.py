"""Whether a formula picks the same level of a binary biomarker in the plan and at every look."""

from collections.abc import Iterable

from fkjax.data.record import Coding
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.model.words import ZERO_ONE, Levels, TwoLevels, in_words
from fkjax.monitoring.look import Look
from fkjax.study.spec import Study, written_levels
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.menu import formula_of


def require_planned_labels(study: Study, test: EfficacyTest, model: Model, coding: Coding) -> None:
    """A menu that is built has both levels, so it matters less which is which."""
    listed = test.design.subgroups
    for text in listed:
        for name in set(formula_of(text, model, coding.written).names) & set(coding.levels):
            if name not in study.data.levels and coding.numbers[name] != ZERO_ONE:
                zero, one = coding.labels(name)
                raise InputError(
                    f"the subgroup {text!r} was planned with {name!r} as 0 and 1, but the data "
                    f"have {zero!r} and {one!r}. Say which is 0 and which is 1 in the study's "
                    f'[data], as in `levels = {{ "{name}" = ["{zero}", "{one}"] }}`, and use those '
                    "labels in any comparison."
                )
    if text := _ambiguous(listed, model, planned := written_levels(study, {}), coding):
        raise InputError(
            f"the subgroup {text!r} means {in_words(text, planned)} in the study, but "
            f"{in_words(text, coding.written)} by the data's own codes. Compare with a label in "
            "quotes instead."
        )


def require_same_meanings(previous: Look, coding: Coding) -> None:
    texts = [each.stated.each[0].text for each in previous.state.criteria if each.stated]
    earlier = previous.fit.data.coding.written
    if text := _ambiguous(
        [*previous.design.subgroups, *texts], previous.fit.model, earlier, coding
    ):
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

    for text in texts:
        compared = formula_of(text, model, coding.written).compared
        if any(numbers(other, name) != numbers(coding.written, name) for name in compared):
            return text
    return None
