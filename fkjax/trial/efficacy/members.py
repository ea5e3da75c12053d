"""The tests of efficacy, by the names that users give."""

from typing import Any

from fkjax.errors import looked_up
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.certification import Certification
from fkjax.trial.efficacy.randomisation import Randomisation
from fkjax.trial.efficacy.threshold import PosteriorThreshold

TESTS: dict[str, type[EfficacyTest]] = {
    each.name: each for each in (PosteriorThreshold, Randomisation, Certification)
}


def known_test(name: Any) -> str:
    return looked_up("test", "randomisation" if name == "randomization" else name, TESTS).name


def foreign_settings(name: Any) -> dict[str, str]:
    """The settings that a test lacks, each with a test that has it."""
    owners = {setting: test for test, each in reversed(TESTS.items()) for setting in each.settings}
    own = TESTS[known_test(name)].settings
    return {setting: test for setting, test in owners.items() if setting not in own}
