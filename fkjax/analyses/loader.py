"""Opening a saved analysis, be it a plain fit or a look."""

from fkjax.analyses.interim import Interim
from fkjax.analyses.posterior import Posterior
from fkjax.io.files import PathLike
from fkjax.monitoring.saved import restore_look
from fkjax.posterior.saved import opened, restore


def load(path: PathLike) -> Posterior:
    """A saved posterior, from its file or from the folder that `fit` or `interim` wrote."""
    with opened(path) as stored:
        fit = restore(stored)
        if "decision" in stored.record:
            return Interim(restore_look(stored, fit))
    return Posterior(fit)
