"""The type I error of trials that depart from their plan in every way that `interim` allows.

The arguments are a family, `gaussian` or `survival`, and a test, `randomisation` or `subgroups`.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import fkjax
from tests.monitoring import messy

TRIALS, LEVEL, SPENT = 4000, 0.05, (0.2, 0.5, 1)

if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    wins, kinds = zip(*messy.trials(messy.plan(*sys.argv[1:3], LEVEL, SPENT), TRIALS), strict=True)
    print(f"{' '.join(sys.argv[1:3])}: error {np.mean(wins):.4f}")
    counts = Counter(kind for own in kinds for kind in own)
    print(", ".join(f"{kind} {count / TRIALS:.0%}" for kind, count in counts.most_common()))
