"""Logistic regression and Neyman-Pearson classification when the labels cannot be trusted.

The public interface is the names in ``__all__``, `elnoise.datasets` and `elnoise.sklearn`.
"""

from . import datasets
from ._utils.errors import (
    ConstraintError,
    ConvergenceWarning,
    DataError,
    ELNoiseError,
    ELNoiseWarning,
    IdentificationError,
    IdentificationWarning,
    InfeasibleError,
)
from .classifier import NPClassifier, np_rule
from .glm import NoisyGLM
from .model import ELNoisyLogit
from .ordinal import NoisyOrderedModel, NoisyOrderedResults
from .phreg import NoisyPHReg, NoisyPHRegResults
from .report.document import Report
from .results import ELNoisyLogitResults
from .results.aipw import AIPWResults
from .results.comparison import compare_fits
from .results.glm import NoisyGLMResults
from .results.methods.distribution import ClassDistribution
from .results.methods.plan import validation_size
from .results.outputs.diagnostics import Diagnostics
from .results.outputs.effects import MarginalEffects
from .results.outputs.hypothesis_tests import ELTestResult, FitTestResult
from .results.outputs.prediction import Prediction
from .results.outputs.report_frame import ReportFrame
from .results.outputs.sensitivity import SensitivityFrame
from .results.outputs.validation_plan import ValidationPlan
from .results.regression_table import regression_table
from .saving import old_names as _old_names
from .saving.files import load

__version__ = "0.2.0"

__all__ = [
    "AIPWResults",
    "ClassDistribution",
    "ConstraintError",
    "ConvergenceWarning",
    "DataError",
    "Diagnostics",
    "ELNoiseError",
    "ELNoiseWarning",
    "ELNoisyLogit",
    "ELNoisyLogitResults",
    "ELTestResult",
    "FitTestResult",
    "IdentificationError",
    "IdentificationWarning",
    "InfeasibleError",
    "MarginalEffects",
    "NPClassifier",
    "NoisyGLM",
    "NoisyGLMResults",
    "NoisyOrderedModel",
    "NoisyOrderedResults",
    "NoisyPHReg",
    "NoisyPHRegResults",
    "Prediction",
    "Report",
    "ReportFrame",
    "SensitivityFrame",
    "ValidationPlan",
    "compare_fits",
    "datasets",
    "load",
    "np_rule",
    "regression_table",
    "validation_size",
]

# Pickles name a class by its module, so give each the public one, which will not move.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
_old_names.register()
