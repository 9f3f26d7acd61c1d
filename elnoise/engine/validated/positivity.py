"""Checks on the validated rows: positivity, separation, and their selection probabilities."""

import numpy as np
from scipy import linalg, special

from ..._utils.errors import DataError, IdentificationError, listing
from ..._utils.linalg import SINGULAR, TINY, Array, indicators, row_products
from ...data.categories import NO_LABEL
from ...inference.wald import chi_square
from ...likelihood.whitening import Basis
from ...specification.spec import LabelLayout
from .sample import ValidationSample

MIN_PER_COEFFICIENT = 2  # validated rows; with fewer the residuals say nothing of the variance
_SAME_PROB = 1e-9  # selection probabilities that differ by this share are equal but for rounding
_NAMED = 0.2  # a column is named if its part in a direction is this share of the largest
_UNCOVERED = 1e-6  # the other rows' sum of squares along a direction where validated rows are 0
# More products would cost the test of the selection probabilities its power and its speed.
_MAX_PRODUCTS = 100  # of columns with the label
_MAX_CROSSED = 8  # columns that are crossed with each other


def columns_of(direction: Array, layout: LabelLayout, basis: Basis) -> list[str]:
    """The design's columns that make up directions on the solver's scale."""
    size = np.abs(direction @ basis.to_user.T * basis.deviation).max(axis=0)
    return [layout.design.names[j] for j in np.flatnonzero(size >= _NAMED * size.max())]


def check_enough(sample: ValidationSample, layout: LabelLayout, basis: Basis) -> None:
    """Raise an error unless the validated rows cover every label, class and design column."""
    rows, n_classes = sample.validated, sample.n_classes
    if sample.is_complete:
        return
    sampled = rows[sample.inverse_odds > 0]
    is_lacking = np.bincount(sample.labels[sampled], minlength=sample.n_strata) == 0
    is_lacking &= np.bincount(sample.labels[sample.known < 0], minlength=sample.n_strata) > 0
    if is_lacking.any():
        labels = listing([(*layout.values, NO_LABEL)[k] for k in np.flatnonzero(is_lacking)])
        certain = is_lacking[sample.labels[rows]].any()
        raise DataError(
            f"No row with the label {labels} is validated"
            f"{', except with a probability of 1' if certain else ''}, so nothing tells how often "
            "that label is wrong. Validate a random sample of those rows, merge a rare answer "
            "with another, or use ELNoisyLogit's fit(), whose model fills the gap."
        )
    if sample.sampling.clustered and sample.sampling.n_clusters_with(rows) == 1:
        raise DataError(
            "The validated rows are all in one cluster, so nothing tells how misclassification "
            "varies between clusters, and there is no standard error. Validate rows in more."
        )
    n_validated = sample.counts[rows].sum()
    if n_validated < (needed := MIN_PER_COEFFICIENT * layout.n_coef + n_classes):
        raise IdentificationError(
            f"There are too few validated rows for the formula: {n_validated:,.0f}, where its "
            f"{layout.n_coef} coefficients need at least {needed}. Validate more rows, or use "
            "fewer terms."
        )
    if (is_absent := np.bincount(sample.known[rows], minlength=n_classes) == 0).any():
        raise IdentificationError(
            f"No validated row is truly {listing([layout.classes[is_absent.argmax()]])}, so that "
            "class has no log odds. If it is an answer but not a true class, list the true classes "
            "in classes=. Otherwise validate more rows with its label, or merge it with another."
        )
    x = sample.x[:, sampled]
    if not len(unseen := linalg.null_space(x @ x.T, rcond=SINGULAR).T):
        return
    spread = (unseen @ sample.x) ** 2 @ (sample.weights * (sample.known < 0))
    if (is_uncovered := spread > _UNCOVERED).any():
        names = listing(columns_of(unseen[is_uncovered], layout, basis))
        raise IdentificationError(
            f"There are too few validated rows for the formula: {names} does not vary among them, "
            "or only together with other columns. Validate rows at each of its values, or merge "
            "or drop the term."
        )


def is_simple_sample(sample: ValidationSample, by_label: bool, level: float) -> bool:
    """Whether the selection probability is constant: as given, or by a chi-square test."""
    is_constant = bool(np.ptp(sample.selection_prob) <= _SAME_PROB * sample.selection_prob.max())
    if is_constant or not by_label:
        return is_constant
    share = np.average(sample.selection_prob, weights=sample.counts)
    statistic = sample.counts @ (sample.selection_prob - share) ** 2 / (share * (1 - share))
    return bool(special.chdtrc(sample.n_strata - 1, statistic) > level)


def _score_test(
    sample: ValidationSample, rows: Array, factor: Array, columns: Array, by_label: bool
) -> float:
    """The p-value for totals of column × (V − p) being 0, on `rows` weighted by `factor`.

    The variance is the mean of the expected and the observed one: with the first alone, one
    validated row of a rare kind would be significant. The labels' indicators come first.
    """
    prob, counts, n_strata = sample.selection_prob[rows], sample.counts[rows], sample.n_strata
    residuals: Array = (sample.known[rows] >= 0) - prob
    expected = factor * counts * prob * (1 - prob)
    if by_label:  # p was estimated under each label, so the labels are partialled out
        labels, others, size = columns[:n_strata], columns[n_strata:], columns**2 @ expected
        columns = others - (others * expected @ labels.T / (size[:n_strata] + TINY)) @ labels
        columns = columns[columns**2 @ expected > SINGULAR**0.5 * size[n_strata:]]
    if not len(columns):
        return 1.0
    terms = factor * counts * residuals
    variance = (expected + terms * residuals) / 2 + terms**2 * (1 - 1 / factor)
    covs = [(columns * variance) @ columns.T]
    if sample.sampling.clustered:  # whole clusters may have been drawn together
        covs.append(sample.sampling.of_rows(rows).meat([(np.arange(len(rows)), columns * terms)]))
    tests = (chi_square(columns @ terms, cov) for cov in covs)
    return max(float(special.chdtrc(df, statistic)) if df else 1.0 for statistic, df in tests)


def dependence(sample: ValidationSample, auxiliary: Array, by_label: bool) -> float:
    """The p-value of the hypothesis that rows were validated with their stated probabilities.

    One score test is of the columns, and one of their squares and products, also with the label.
    Those show rows chosen because two coders disagree, or because a score is near its threshold.
    The two are combined by Bonferroni's rule.
    """
    if sample.is_complete:
        return 1.0
    rows, factor = sample.subsample(auxiliary)
    labels, parts = indicators(sample.labels[rows], sample.n_strata), [auxiliary[:, rows]]
    if sample.ratings is not None:  # rows are often validated because their labels disagree
        parts.append(sample.votes(rows).max(axis=0, keepdims=True))
    if sample.sampling.survey:
        parts.append(np.log(sample.weights[None, rows] / sample.counts[rows]))
    columns = np.vstack([*parts, sample.x[1:, rows]])
    with_label, with_others = columns[: _MAX_PRODUCTS // len(labels)], columns[:_MAX_CROSSED]
    first, second = np.triu_indices(len(with_others))
    products = [row_products(labels, with_label), with_others[first] * with_others[second]]
    sets = np.vstack([labels, columns]), np.vstack([labels, *products])
    return min(2 * min(_score_test(sample, rows, factor, each, by_label) for each in sets), 1.0)
