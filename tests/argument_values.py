"""How the tests of arguments compare results, and state another value for an argument."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

import elnoise
import elnoise.sklearn
from elnoise import ELNoisyLogit, NoisyGLM, NoisyOrderedModel, NoisyPHReg
from elnoise.results.base import BaseResults
from elnoise.sklearn import ELNoisyClassifier

DIGITS = 7  # enough to show any argument here, and too few to show rounding


@singledispatch
def seen(value):
    """What a user sees of a value, in a form that can be compared."""
    assert " at 0x" not in str(value), f"seen() does not know a {type(value).__name__}"
    return str(value)


@seen.register(list | tuple)
def _(value):
    return [seen(item) for item in value]


@seen.register(float | np.ndarray)
def _(value):
    return [f"{x:.{DIGITS}g}" if isinstance(x, float) else str(x) for x in np.ravel(value).tolist()]


@seen.register(pd.DataFrame | pd.Series)
def _(value):
    return [seen(value.to_numpy()), [axis.tolist() for axis in value.axes]]


@seen.register(BaseResults)
def _(value):
    steps = getattr(value, "mle_retvals", {})
    search = [steps.get(name) for name in ("iterations", "start_objectives")]
    return seen([value.params, value.bse, *search])


for kind, parts in {
    ELNoisyLogit: lambda model: model.fit(n_starts=1),
    **dict.fromkeys((NoisyGLM, NoisyPHReg, NoisyOrderedModel), lambda model: model.fit()),
    ELNoisyClassifier: lambda fitted: [fitted.results_, fitted.classifier_],
    elnoise.NPClassifier: lambda rule: [str(rule), rule.multipliers],
    elnoise.Prediction: lambda prediction: prediction.summary_frame(),
    elnoise.InfeasibleError: lambda error: [str(error), error.nearest, error.relaxation],
    ContrastResults: lambda test: [test.statistic, test.pvalue],
    WaldTestResults: lambda tests: tests.table,
}.items():
    seen.register(kind, lambda value, parts=parts: seen(parts(value)))


@seen.register(Figure)
def _(figure):
    drawn = [len(figure.axes), [text.get_text() for text in figure.findobj(Text)]]
    for ax in figure.axes:
        drawn += [line.get_xydata() for line in ax.lines]
        drawn += [path.vertices for shapes in ax.collections for path in shapes.get_paths()]
    pyplot.close(figure)
    return seen(drawn)


@dataclass
class Other:
    """Another value for an argument, and the other arguments without which it has no effect."""

    value: object
    beside: dict
    is_refused: bool = False


def other(value, **beside):
    return Other(value, beside)


def refused(value, **beside):
    return Other(value, beside, is_refused=True)


def second_axes():
    return Figure().subplots(1, 2)[1]


def halve(values):
    return values / 2
