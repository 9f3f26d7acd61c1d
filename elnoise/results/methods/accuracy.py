"""The labels' accuracy: its table, and the tests of measures that are not linear in the rates."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.errors import ConstraintError, check_choice, check_fraction, warn
from ..._utils.linalg import Array
from ..._utils.parallel import one_thread
from ..._utils.types import Data, PerRow
from ...data.categories import label_names
from ...inference import intervals
from ...inference.accuracy import BY_CLASS, OVERALL
from ...inference.ratio_tests.el_ratio import Ratio
from ...inference.uncertainty import USUAL_ALPHA
from ...postestimation.subgroups import Subgroups, subgroup_table
from ...specification.spec import Layout, Spec
from ...specification.words import at_level
from ..base import BaseResults
from ..outputs.hypothesis_tests import ELTestResult
from ..outputs.report_frame import ReportFrame

# A measure, any rater's name after it, any class in brackets, a relation, and a number.
_COMPARISON = re.compile(
    r"((specificity|[PN]PV|accuracy|kappa)(?:_([^<>=]+?))?(?:\[([^\]]+)\])?)"
    r"\s*([<>=])=?\s*(\d*\.?\d+)"
)


def _as_rates(
    self: BaseResults, value: Array, error: Array, is_kappa: Any
) -> tuple[Array, Array, Array]:
    """The arguments of `intervals.share`. Kappa runs from −1, so (1 + kappa) / 2 is the rate."""
    value, error = (value + is_kappa) / (1 + is_kappa), error / (1 + is_kappa)
    # With no row of known class, the error is a model's and does not shrink with the estimate.
    is_modelled = isinstance(self._spec, Spec) and not self._spec.known_classes.any()
    return value, error, np.where(is_modelled, np.inf, intervals.effective_size(value, error))


@one_thread
def label_accuracy(
    self: BaseResults,
    by: PerRow | list[str] | Data | None = None,
    alpha: float | None = None,
    *,
    contrast: str | None = None,
) -> ReportFrame:
    """Tabulate each label's accuracy, for each class against the rest.

    Parameters
    ----------
    by, contrast
        As for `get_proportions`, with a joint test for each measure. A fit that models the noise
        can compare rates only by the columns of its ``noise_by`` or ``noise_formula``.
    alpha : float, optional
        One minus the confidence level; 0.05 if only `by` or `contrast` is given.

    Returns
    -------
    ReportFrame
        With no argument, by label and class: ``sensitivity``, ``specificity``, and the predictive
        values ``PPV`` and ``NPV``, with a logit's ``rows`` or a regression's ``_std_err``. With
        any, the columns of `get_proportions` and a row for each measure, which include the overall
        ``accuracy`` and Cohen's ``kappa``.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.label_accuracy()["sensitivity"].round(2).tolist()
    [0.88, 0.91]
    >>> res.label_accuracy(alpha=0.05).xs("kappa", level="measure").round(2).iloc[0].tolist()
    [0.78, 0.03, 0.73, 0.84]
    """
    if by is None and alpha is None and contrast is None:
        return ReportFrame(self._wide_accuracy(), title="Accuracy of the labels")
    alpha = USUAL_ALPHA if alpha is None else alpha
    groups = Subgroups.of(by, len(self._rows.labels), self._inputs.column)

    def interval(value: Array, error: Array, _: Array, df: int | None) -> Array:
        is_kappa = np.arange(len(value)) == len(value) - 1
        limits = intervals.share(*_as_rates(self, value, error, is_kappa), alpha, df)[2:]
        return np.array([value, error, *(limit * (1 + is_kappa) - is_kappa for limit in limits)])

    parts, notes, design = list[pd.DataFrame](), list[str](), self._sampling
    for name, classes, estimator in self._accuracy_estimators(groups):
        keys = [(name, k, measure) for k in classes for measure in BY_CLASS]
        keys += [(name, "all", measure) for measure in OVERALL]
        index = pd.MultiIndex.from_tuples(keys, names=["label", "class", "measure"])
        frame, own = subgroup_table(estimator, groups, index, interval, contrast, alpha, design)
        parts, notes = [*parts, frame], notes + own
    model, names = self._noise_model, (re.escape(str(column.name)) for column in groups.columns)
    if model is not None and not all(re.search(rf"(?<!\w){name}(?!\w)", model) for name in names):
        notes.append(
            "This fit assumes that the error rates do not depend on these subgroups, so it cannot "
            "show whether they do. For that, use noise_by=, or validated rows with fit_aipw()."
        )
        warn(notes[-1])
    frame, notes = at_level(pd.concat(parts), alpha), list(dict.fromkeys(notes))
    return ReportFrame(frame, title="Accuracy of the labels", notes=notes)


def measure_test(self: BaseResults, layout: Layout, text: Any, method: str) -> ELTestResult | None:
    """Wilson's score test of a measure that is no cell of T; None for any other hypothesis."""
    if not isinstance(text, str) or not (match := _COMPARISON.fullmatch(text.strip())):
        return None
    name, measure, rater, true, relation, number = match.group(1, 2, 3, 4, 5, 6)
    if name in layout.variable_names or (measure, layout.n_classes) == ("specificity", 2):
        return None
    check_choice(f"For {name}, method", method, ["asymptotic"])
    null, table = check_fraction(name, float(number)), label_accuracy(self, alpha=USUAL_ALPHA)
    rows = dict(zip(map(tuple, map(label_names, table.index)), table.to_numpy(), strict=True))
    usual = "all" if measure in OVERALL or layout.n_classes > 2 else layout.labels[layout.others[0]]
    key = (rater or str(self._spec.response), true or usual, measure)
    if key not in rows or not rows[key][1] > 0:
        raise ConstraintError(
            f"This fit estimates no {name!r}. Name a row of label_accuracy(alpha=0.05), as in "
            "'PPV[class]' or, with several labels, 'PPV_label[class]'."
        )
    value, error, size = _as_rates(self, rows[key][0], rows[key][1], measure == "kappa")
    rate = (1 + null) / 2 if measure == "kappa" else null
    z = (value - rate) / np.sqrt(error**2 + (rate * (1 - rate) - value * (1 - value)) / size)
    z = {">": min(z, 0.0), "<": max(z, 0.0), "=": z}[relation]
    pvalue = float(intervals.two_sided(z, self._df)) / (2 if z and relation != "=" else 1)
    reference = "Wilson's score test" + ("" if relation == "=" else ", one-sided")
    return ELTestResult(Ratio(z**2, pvalue, 1, reference), text, None, self)
