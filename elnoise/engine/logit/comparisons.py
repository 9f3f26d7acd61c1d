"""Two fits for comparison: the naive logit of the labels, and the complete-case logit."""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np
from scipy import linalg

from ..._utils.linalg import Array, class_probabilities, indicators, row_products, solve_symmetric
from ...inference.covariance.sandwich import Fit
from ...inference.covariance.survey_design import standard_errors
from ...optimize.constraints import check_dense
from ...optimize.fractional_logit import FractionalLogit, LogitFit, class_ridge
from ...specification.scale import Scale
from ..sample import Sample
from ..validated.sample import ValidationSample

_MIN_INFORMATION = 1e-6  # in rows; Newton's method leaves about 1e-10 along a separation
_LOADING_TOL = 1e-4  # of a coefficient's direction: a smaller part along a separation is rounding


@dataclass(frozen=True)
class PlainLogit:
    """A logit that takes `classes` as the truth of the rows in `sample`."""

    sample: Sample
    classes: Array
    x: Array
    offset: Array | None
    fit: LogitFit

    @classmethod
    def of(
        cls,
        sample: Sample,
        classes: Array,
        x: Array,
        offset: Array | None,
        ridge: Array | None = None,
    ) -> Self:
        """Fit it, to the rows whose entry in `classes` is a class."""
        sample = replace(sample, weights=sample.weights * (classes < sample.n_classes))
        outcomes = indicators(classes, sample.n_classes)
        logit = FractionalLogit(x, outcomes, sample.weights, offset, ridge)
        return cls(sample, classes, x, offset, logit.fit())

    def proba(self) -> Array:
        """The fitted probabilities."""
        return class_probabilities(self.fit.coef, self.x, self.offset)

    def _diverges(self, scale: Scale) -> Array:
        """Which of the user's coefficients are infinite. The others converge as those grow."""
        contrasts = scale.matrix(self.fit.coef.size)
        values, directions = np.linalg.eigh(self.fit.information)
        flat = directions[:, values < _MIN_INFORMATION * self.sample.weights.mean()]
        loading = np.linalg.norm(contrasts @ flat, axis=1)
        return loading > _LOADING_TOL * np.linalg.norm(contrasts, axis=1)

    def columns(self, scale: Scale) -> Array:
        """The user's coefficients and the shares, then their standard errors; NaN if infinite."""
        sample, total, n_classes = self.sample, self.sample.weights.sum(), self.sample.n_classes
        shares = np.bincount(self.classes, sample.weights, n_classes)[:n_classes] / total
        residuals = indicators(self.classes, n_classes) - self.proba()
        # A ridge keeps the scores from averaging 0.
        mean_score = ((residuals[1:] * sample.weights) @ self.x.T).reshape(-1, 1) / total

        def scores(rows: slice) -> Array:
            of_coef = row_products(residuals[1:, rows], self.x[:, rows]) - mean_score
            return np.vstack([of_coef, indicators(self.classes[rows], n_classes) - shares[:, None]])

        inverse = solve_symmetric(self.fit.information, np.eye(self.fit.coef.size))
        bread = linalg.block_diag(inverse, np.eye(n_classes) / total)
        n_coef = self.fit.coef.size
        cov = bread @ sample.meat(scores, len(bread), n_coef) @ bread
        of_coef = inverse if sample.sampling.cov_type == "nonrobust" else cov[:n_coef, :n_coef]
        coef = np.array([scale(self.fit.coef.ravel()), standard_errors(scale.covariance(of_coef))])
        if self.fit.separation is not None:
            coef[:, self._diverges(scale)] = np.nan
        return np.hstack([coef, [shares, standard_errors(cov)[n_coef:]]])


def naive_estimates(fit: Fit) -> Array:
    """`PlainLogit.columns` for the labels of a likelihood fit, with its ridge and its design."""
    check_dense(fit.layout.n_coef)
    problem, sample, sampling = fit.problem, fit.problem.sample, fit.sampling
    labels = sample.gather(lambda block: np.full(len(block.index), block.label))
    counts = np.ones(sample.n_rows) if sampling.counts is None else sampling.counts
    labelled = Sample(sample.n_classes, labels, counts, sample.row_weights, sampling)
    x = sample.gather(attrgetter("x"))
    offset = None if sample.blocks[0].offset is None else sample.gather(attrgetter("offset"))
    ridge = class_ridge(problem.l2 * problem.ridge, sample.n_classes)
    return PlainLogit.of(labelled, labels, x, offset, ridge).columns(fit.scale)


def validated_alone(sample: ValidationSample, weighted: bool) -> PlainLogit:
    """The logit of the validated rows, `weighted` by 1 / p or not."""
    part = sample.validated_part(weighted)
    return PlainLogit.of(part, part.known, part.x, part.offset)
