"""Whether a method's threshold is one that was calibrated for that very design."""

import hashlib
import json

from fkjax.model.function import Function
from fkjax.study.naming import unnamed
from fkjax.study.spec import Study, design_of, direction_of, method_of
from fkjax.trial.design import efficacy_test

UNCONTROLLED = (
    "The type I error is not controlled. Efficacy is a posterior probability above a threshold, "
    "and fkjax calibrate did not make this very design, so the error may be several times type1."
)


def marked(study: Study, method: str, calibrated: bool = True) -> Study:
    """Any later change to the design, the model or the population voids the mark."""
    stated = method_of(study, method).model_dump(exclude={"calibrated"}, exclude_unset=True)
    mark = {"calibrated": _fingerprint(study, method)} if calibrated else {}
    return study.replace(methods=study.methods | {method: stated | mark})


def controls_error(study: Study, method: str) -> bool:
    if efficacy_test(design_of(study, method)).holds_level:
        return True
    return method_of(study, method).calibrated == _fingerprint(study, method)


def _fingerprint(study: Study, method: str) -> str:
    """Without what a copy of the study may say otherwise, and leave its error as it was."""
    design = design_of(study, method)
    derived = {name: getattr(design, name) for name in ("type1", "margin", "futility_margin")}
    stated = [
        unnamed(design, "seed", "assumed_benefit", *derived),
        unnamed(method_of(study, method), "design", "calibrated"),
        unnamed(study.outcome, "lower_is_better"),
        unnamed(study.population, pilot={"data", "join"}),
    ]
    text = json.dumps(
        [*stated, derived, direction_of(study).lower],
        sort_keys=True,
        default=lambda x: x.digest if isinstance(x, Function) else getattr(x, "__name__", ""),
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
