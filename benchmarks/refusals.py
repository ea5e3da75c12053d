"""How often a real look refuses a clean simulated trial of each starter. The target is under 1%.

The arguments are the trials of each scenario, and any families.
"""

import sys
import warnings
from collections import Counter
from contextlib import nullcontext, suppress
from typing import Any
from unittest import mock

import fkjax
from fkjax.study.files import BUNDLED

FAMILIES = "gaussian", "binary", "survival"


def refusal(study: fkjax.Study, trial: Any) -> str | None:
    """Its last look needs the checks alone, which come before the posterior."""
    previous, unsampled = (
        None,
        mock.patch("fkjax.workflows.looks.analyse", side_effect=StopIteration),
    )
    for look in trial.looks.index:
        options: Any = {"method": "fk", "look": look, "previous": previous, "draws": 250}
        try:
            with suppress(StopIteration), unsampled if look == len(trial.looks) else nullcontext():
                previous = fkjax.interim(study, trial.data(look), **options)
        except fkjax.InputError as error:
            return str(error).removeprefix("nothing is claimed or decided while the data")[:90]
    return None


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    trials = int(sys.argv[1])
    for family in sys.argv[2:] or FAMILIES:
        study = fkjax.load_study(BUNDLED / "starters" / f"{family}.toml")
        run = fkjax.simulate(study, methods=["fk"], trials=1, workers=1)
        found = Counter(
            refusal(study, fkjax.replay(run, scenario=scenario, method="fk", trial=number))
            for scenario in study.scenarios
            for number in range(trials)
        )
        refused = found.total() - found.pop(None, 0)
        print(f"{family}: {refused} of {len(study.scenarios) * trials:,} refused", flush=True)
        for reason, count in found.items():
            print(f"  {count}:{reason}", flush=True)
