"""The randomisation test from look to look: what it carries on, and what may change."""

from typing import NamedTuple

import numpy as np

from fkjax.errors import InputError
from fkjax.trial.design import Design, errors_spent, information


class History(NamedTuple):
    """What a randomisation test carries on from the earlier looks."""

    p_values: tuple[float, ...] = ()
    absent: np.ndarray | None = None  # the rows of patients once analysed, who may yet return


def require_same_test(before: Design, now: Design) -> None:
    """The sizes may change, since the weights alone keep the stages' z standard normal."""
    if before.test != now.test:
        raise InputError(
            f"the previous look used the {before.test} test, and this design has the {now.test} "
            "test. A trial keeps the test that it began with."
        )
    plans = [(*information(d), *errors_spent(d), d.efficacy_margin) for d in (before, now)]
    same = len(plans[0]) == len(plans[1]) and np.allclose(plans[0], plans[1], rtol=1e-4, atol=1e-9)
    if now.test == "randomisation" and not same:
        weights = np.sqrt(np.diff(information(before), prepend=0)).round(6).tolist()
        raise InputError(
            "type1, spending, efficacy_margin and the stages' weights cannot change once the arms "
            f"have been compared. Restore them. To change the sizes, set stage_weights = {weights}."
        )
