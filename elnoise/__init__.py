"""Logistic regression and Neyman-Pearson classification when the labels cannot be trusted.

The public interface is the names in ``__all__``, `elnoise.datasets` and `elnoise.sklearn`.
"""

from . import datasets
from ._errors import (
    ConstraintError,
    ConvergenceWarning,
    DataError,
    ELNoiseError,
    ELNoiseWarning,
    IdentificationError,
    IdentificationWarning,
    InfeasibleError,
)
from .face.classifier import NPClassifier, np_rule
from .face.outputs import (
    ClassDistribution,
    Diagnostics,
    ELTestResult,
    FitTestResult,
    MarginalEffects,
    Prediction,
    SensitivityFrame,
)
from .face.saving import load
from .model import ELNoisyLogit
from .report.document import Report
from .results import ELNoisyLogitResults

__version__ = "0.1.0"

__all__ = [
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
    "Prediction",
    "Report",
    "SensitivityFrame",
    "datasets",
    "load",
    "np_rule",
]
