"""What the header of an older run folder leaves unsaid."""

import tomllib
from typing import Any

import tomli_w

from fkjax.study.spec import Study, labels_in_use

# A design's defaults up to format 2. An identity leaves out these values still, so that an older
# run is known for the same one.
FIRST_DEFAULTS = {"test": "posterior", "type1": 0.05, "margin": 0.0, "futility_margin": 0.0}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    """With a study that says today what it said then."""
    study = tomllib.loads(header["study"]) if "study" in header else None
    _unstretch(header.get("identity", {}), study)
    if study and header["format"] < 3:
        study["design"] = FIRST_DEFAULTS | study["design"]
        header["study"] = tomli_w.dumps(study)
    return {"statistic": 1} | header


def as_simulated(study: Study, header: dict[str, Any]) -> Study:
    """Up to format 2, a formula saw a binary biomarker as 0 and 1 whatever its labels."""
    if header["format"] >= 3 or not (seen := labels_in_use(study)):
        return study
    levels = {name: labels for name, labels in study.data.levels.items() if name not in seen}
    return study.replace(data=study.data.replace(levels=levels))


def _unstretch(identity: dict[str, Any], study: dict[str, Any] | None) -> None:
    """Before 0.3, a beta ignored limits outside 0 to 1, so such a run is that of one without."""
    for name, stated in identity.get("population", {}).get("biomarkers", {}).items():
        if stated["distribution"] != "beta" or "stretched" in stated:
            continue
        for limit in [x for x in ("lower", "upper") if not 0 <= stated.get(x, 0) <= 1]:
            del stated[limit]
            if study:
                del study["population"]["biomarkers"][name][limit]
