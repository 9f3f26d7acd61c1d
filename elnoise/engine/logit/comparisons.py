"""Two fits for comparison: the naive logit of the labels, and the complete-case logit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy import linalg, special

from ..._utils.linalg import Array, class_probabilities, indicators, row_products, solved
from ...inference.covariance.sandwich import Fit
from ...inference.covariance.survey_design import standard_errors
from ...optimize.constraints import check_dense
from ...optimize.fractional_logit import FractionalLogit, LogitFit, class_ridge
from ...specification.scale import Scale
from ..validated.sample import ValidationSample

_SAME_PROB = 1e-9  # relative
_FLAT = 1e-6  # rows' worth of information; Newton's method leaves 1e-10 along a separation
_INVOLVED = 1e-4  # of a coefficient's direction: a smaller part along a separation is rounding


@dataclass(frozen=True)
class PlainLogit:
    """A logit that takes `classes` as the truth of the rows in `sample`."""

    sample: ValidationSample
    classes: Array
    fit: LogitFit

    @classmethod
    def of(cls, sample: ValidationSample, classes: Array, ridge: Array | None = None) -> PlainLogit:
        """Fit it, to the rows whose entry in `classes` is a class."""
        sample = replace(sample, weights=sample.weights * (classes < sample.n_classes))
        outcomes = indicators(classes, sample.n_classes)
        logit = FractionalLogit(sample.x, outcomes, sample.weights, sample.offset, ridge)
        return cls(sample, classes, logit.fit())

    def proba(self, rows: slice = slice(None)) -> Array:
        """The fitted probabilities."""
        return class_probabilities(
            self.fit.coef, self.sample.x[:, rows], self.sample.offset_of(rows)
        )

    def _diverges(self, scale: Scale) -> Array:
        """Which of the user's coefficients are infinite. The others converge as those grow."""
        forms = scale.matrix(self.fit.coef.size)
        values, directions = np.linalg.eigh(self.fit.information)
        flat = directions[:, values < _FLAT * self.sample.weights.mean()]
        return np.linalg.norm(forms @ flat, axis=1) > _INVOLVED * np.linalg.norm(forms, axis=1)

    def columns(self, scale: Scale) -> Array:
        """The user's coefficients and the shares, then their standard errors; NaN if infinite."""
        sample, total, n_classes = self.sample, self.sample.weights.sum(), self.sample.n_classes
        shares = np.bincount(self.classes, sample.weights, n_classes)[:n_classes] / total
        residuals = indicators(self.classes, n_classes) - self.proba()
        # A ridge keeps the scores from averaging 0.
        mean_score = ((residuals[1:] * sample.weights) @ sample.x.T).reshape(-1, 1) / total

        def scores(rows: slice) -> Array:
            of_coef = row_products(residuals[1:, rows], sample.x[:, rows]) - mean_score
            return np.vstack([of_coef, indicators(self.classes[rows], n_classes) - shares[:, None]])

        inverse = solved(self.fit.information, np.eye(self.fit.coef.size))
        bread = linalg.block_diag(inverse, np.eye(n_classes) / total)
        cov, n_coef = bread @ sample.meat(scores, len(bread)) @ bread, self.fit.coef.size
        of_coef = inverse if sample.sampling.cov_type == "nonrobust" else cov[:n_coef, :n_coef]
        coef = np.array([scale(self.fit.coef.ravel()), standard_errors(scale.covariance(of_coef))])
        if self.fit.separation is not None:
            coef[:, self._diverges(scale)] = np.nan
        return np.hstack([coef, [shares, standard_errors(cov)[n_coef:]]])


def naive_estimates(fit: Fit) -> Array:
    """`PlainLogit.columns` for the labels of a likelihood fit, with its ridge and its design."""
    check_dense(fit.layout.n_coef)
    problem, sample, sampling = fit.problem, fit.problem.sample, fit.sampling
    labels, ones = sample.gather(lambda b: np.full(len(b.index), b.label)), np.ones(sample.n_rows)
    labelled = ValidationSample(
        sample.n_classes,
        labels,
        known=labels,
        x=sample.gather(lambda block: block.x),
        selection_prob=ones,
        counts=ones if sampling.counts is None else sampling.counts,
        weights=sample.row_weights,
        sampling=sampling,
        offset=None if sample.blocks[0].offset is None else sample.gather(attrgetter("offset")),
    )
    ridge = class_ridge(problem.l2 * problem.ridge, sample.n_classes)
    return PlainLogit.of(labelled, labels, ridge).columns(fit.scale)


def is_simple_sample(sample: ValidationSample, by_label: bool, level: float) -> bool:
    """Whether the selection probability is constant: as given, or by a chi-square test."""
    is_constant = bool(np.ptp(sample.selection_prob) <= _SAME_PROB * sample.selection_prob.max())
    if is_constant or not by_label:
        return is_constant
    share = np.average(sample.selection_prob, weights=sample.counts)
    statistic = sample.counts @ (sample.selection_prob - share) ** 2 / (share * (1 - share))
    return bool(special.chdtrc(sample.n_strata - 1, statistic) > level)


def validated_alone(sample: ValidationSample, weighted: bool) -> PlainLogit:
    """The logit of the validated rows, `weighted` by 1 / p or not."""
    part = sample.validated_part(weighted)
    return PlainLogit.of(part, part.known)
