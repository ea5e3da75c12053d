"""A search for designs in which the subgroups test loses its level of 0.025.

Each family gets its share of designs drawn at random. Its worst are then run again on fresh seeds.
The arguments are the families, and by default all three.
"""

import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from tests.engine import bare

DESIGNS = {"gaussian": 140, "binary": 90, "survival": 70}
TRIALS, WORST, AGAIN, SEED = 2000, 10, 20_000, 0


def drawn(family: str, rng: np.random.Generator) -> bare.Setting:
    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    patients, looks = int(np.exp(rng.uniform(np.log(100), np.log(1000)))), pick(1, 1, 2, 3)
    treated, block = pick((1 / 2, 4), (1 / 2, 6), (2 / 3, 6), (1 / 3, 6), (3 / 4, 4))
    sites = pick(1, 1, 1, 2, 8, patients // 12, patients // 4)
    other = pick(treated, treated, 1 / 2) if 1 < sites <= patients // 12 else treated
    own: dict[str, Any] = {
        "menu": pick("everyone", "nested", "nested", "built"),
        "enriches": looks > 1 and pick(False, True),
        "treated": (treated, other),
        "block": pick(0, block),
        "by_x": sites <= patients // 12 and pick(False, False, True),
        "apart": pick(0, 0.5, 1) * (sites > 1),
        "effect": pick(0, 0, 0.3, 1, 2, -0.3),
        "above": pick(-np.inf, -np.inf, 0.25),
        "x": pick(0, 0, 0.7, -0.7, 1.5),
        "w": pick(0, 0, 0.7),
        "step": pick(0, 0, 0, 1),
    }
    if family == "gaussian":
        side = pick(1, -1)
        own["sds"] = tuple(
            side * sd for sd in pick((1, 1), (1, 1), (1.5, 1), (1, 1.5), (2, 1), (1, 2))
        )
        own |= {"noise": pick("normal", *bare.NOISES), "fanning": pick(0, 0, 0, 0.35, -0.35, -0.7)}
    if family == "binary":
        own |= {"intercept": bare.LOGIT(pick(0.05, 0.2, 0.5, 0.8, 0.95))}
        own["effect"] *= 2
    if family == "survival":
        own |= {"events": pick(0.3, 0.66, 0.8), "visits": pick(0, 0, 0.25)}
        # Under a wrong model a hazard ratio is nearer to 1, so a harm would not be the one stated.
        own["effect"] = 0.6 * (abs(own["effect"]) if own["step"] else own["effect"])
    return bare.Setting(family, patients, looks=looks, sites=sites, **own)


def error(setting: bare.Setting, trials: int, seed: Sequence[int]) -> float:
    return float(bare.run(setting, trials, seed)[0].mean())


def described(setting: bare.Setting) -> str:
    stated = {n: x for n, x in setting._asdict().items() if x != setting._field_defaults[n]}
    return re.sub(r"(\.\d\d)\d+", r"\1", ", ".join(f"{name}={x}" for name, x in stated.items()))


if __name__ == "__main__":
    found = []
    for family in sys.argv[1:] or DESIGNS:
        for number in range(DESIGNS[family]):
            seed = SEED, list(DESIGNS).index(family), number
            setting = drawn(family, np.random.default_rng(seed))
            found.append((first := error(setting, TRIALS, (*seed, 1)), seed, setting))
            print(f"{first:.4f}  {number}  {described(setting)}", flush=True)
    print(
        f"The mean of {len(found)} is {np.mean([each[0] for each in found]):.4f}. The worst again:"
    )
    for first, seed, setting in sorted(found, reverse=True)[:WORST]:
        again = error(setting, AGAIN, (*seed, 2))
        print(f"{again:.4f}, at first {first:.4f}  {described(setting)}", flush=True)
