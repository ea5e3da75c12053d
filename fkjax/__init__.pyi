from . import numpyro as numpyro, plots as plots
from .analyses.candidates import screen as screen
from .analyses.fit import fit as fit
from .analyses.loader import load as load
from .analyses.posterior import Posterior as Posterior
from .errors import FkjaxWarning as FkjaxWarning, InputError as InputError
from .model.spec import Model as Model
from .study.files import load_study as load_study
from .study.population import Biomarker as Biomarker, Population as Population
from .study.spec import Outcome as Outcome, Scenario as Scenario, Study as Study
from .trial.design import Design as Design
from .version import __version__ as __version__
from .workflows.looks import interim as interim
from .workflows.protocol import protocol as protocol
from .workflows.replay import replay as replay
from .workflows.search import search as search
from .workflows.studies import calibrate as calibrate, simulate as simulate
from .workflows.validation import validate as validate
