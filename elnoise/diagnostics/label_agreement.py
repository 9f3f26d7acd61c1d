"""Whether the label and its validated column hold what the fit takes them to hold.

Agreement is the correlation between the indicators of the label and of the validated class, pooled
over the classes. Like Cohen's kappa it is 0 by chance and 1 for a perfect label.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._utils.errors import listing
from .._utils.linalg import TINY, Array, indicators
from ..data.categories import NO_LABEL
from ..inference.covariance.survey_design import validated_shares
from ..likelihood.whitening import independent_columns
from ..specification.labels import is_abstention
from ..specification.spec import LabelLayout, Rows
from .checks import Check, check, with_status

NAME = "validated column"
_MIN_ROWS = 10  # validated rows outside the commonest class; fewer cannot show agreement
_MIN_Z = 2.0  # standard errors above 0, from which the label predicts the validated class
_POOR_AGREEMENT = 0.25  # a label is not failed if its agreement could be this high
_STRONG_AGREEMENT = 0.5  # from which a covariate may be the validated column's own label
_RIVAL_RATIO = 1.5  # times the label's correlation, which a second label seldom exceeds
_RIVAL_Z = 4.0  # standard errors, since the best of many covariates is named
_FILLER_RATIO = 3.0  # a filler is "true" this many times as often as the label gives it
_SELECTION_LEVEL = 0.05  # of a test of equal validated shares by label; it never warns alone
_MISSING_LEVEL = 0.001  # of that test, where the rows with no label are seldom validated
_MIN_CHANCE_ERRORS = 46  # a label with a kappa of 0.9 then shows no error in 1 sample in 100
_MIN_BREAKS = 20  # rows in which a relation was expected to fail, if it is no accident that none do
_EXACT = 1e-4  # of a column's range; a smaller residual is rounding
_MAX_ROWS = 20_000  # searched for such a relation; more would cost time and add little
_MAX_COLUMNS = 100  # the last are searched, since the dummies of fixed effects come first


def _agreement(said: Array, truth: Array, weights: Array, counts: Array) -> tuple[float, float]:
    """The pooled correlation of two stacks of columns, and its standard error if it is 0."""
    said, truth = (part - (part @ weights / weights.sum())[:, None] for part in (said, truth))
    terms = (said * truth).sum(axis=0) * weights
    size = np.sqrt((said**2 @ weights).sum() * (truth**2 @ weights).sum()) + TINY
    return terms.sum() / size, np.sqrt(terms**2 @ (1 / counts)) / size


def is_wrong_column(checks: Sequence[Check]) -> bool:
    """Whether this check found fault, so that no other use of the validated rows is advised."""
    return any(item.name == NAME for item in checks)


def label_agreement(
    layout: LabelLayout, rows: Rows, selection_prob: Array | None = None
) -> tuple[Check, ...]:
    """Check that the label, or the best of several, predicts the validated class; () if so."""
    if rows.known is None or not len(used := np.flatnonzero(rows.known >= 0)):
        return ()
    counts = np.ones(len(rows.known)) if rows.counts is None else rows.counts
    if selection_prob is None:
        selection_prob = validated_shares(rows.labels, rows.known >= 0, counts, layout.n_values)
    counts, truth = counts[used], indicators(rows.known[used], layout.n_classes)
    for k, value in enumerate(layout.classes if rows.known.min() >= 0 else ()):
        share, labelled = (np.average(c == k, weights=counts) for c in (rows.known, rows.labels))
        if share > _FILLER_RATIO * labelled and (share > 0.5 or is_abstention(value)):
            finding = f"validated= has no gap, and is {listing([value])} in {share:.0%} of rows."
            remedy = "Few labels say so. If it marks the unchecked rows, set it to missing there."
            return (check(NAME, "fail", share, finding, remedy),)
    weights, votes = counts / selection_prob[used], [rows.labels[used], *rows.all_labels[used].T]
    labels = [indicators(codes, layout.n_classes) for codes in votes]
    if any(np.sort(part @ counts)[:-1].sum() < _MIN_ROWS for part in (truth, labels[0])):
        return ()
    value, error = max(_agreement(said, truth, weights, counts) for said in labels)
    if value >= _STRONG_AGREEMENT:
        return ()
    names, (best, best_error), column = layout.design.names, (0.0, np.inf), 0
    for j, values in enumerate(rows.design[used, : len(names)].T):
        for own in truth if np.ptp(values) else ():
            found, its_error = _agreement(values[None], own[None], weights, counts)
            if abs(found) > best:
                best, best_error, column = abs(found), its_error, j
    is_coded_alike = len(np.unique(rows.design[used, column])) <= layout.n_classes
    has_rival = is_coded_alike and best > max(_STRONG_AGREEMENT, _RIVAL_RATIO * value)
    fails = value < _MIN_Z * error and (has_rival or value + _MIN_Z * error < _POOR_AGREEMENT)
    if not fails and not has_rival:
        return ()
    verb = "does not predict" if fails else "hardly predicts"
    finding = f"The label {verb} its validated column (correlation {value:.2f})"
    remedy = "validated= must hold the label's own true values, coded in the same way."
    remedy += " If it holds a covariate's, use NoisyGLM, with validated={covariate: column}."
    if best > max(_RIVAL_Z * best_error, abs(value), _POOR_AGREEMENT):
        finding += f", but the covariate {listing([names[column]])} does ({best:.2f})"
    return (check(NAME, "fail" if fails else "warn", value, f"{finding}.", remedy),)


def never_wrong(name: str, said: Array, known: Array, counts: Array | None) -> list[Check]:
    """Flag a label that equals every validated class, as it does if it was overwritten by them."""
    used = (known >= 0) & (said >= 0)
    if known.min() >= 0 or not used.any() or (said != known)[used].any():
        return []
    sizes = np.bincount(known[used], None if counts is None else counts[used])
    status = "warn" if sizes.sum() - sizes @ sizes / sizes.sum() >= _MIN_CHANCE_ERRORS else "note"
    finding = f"None of the {sizes.sum():,.0f} validated rows disagrees with {name}."
    remedy = (
        "If the label was overwritten where the truth is known, as by gold.fillna(label), its "
        "errors are not corrected: pass the original label. If it is that accurate, all is well."
    )
    return [check("no errors found", status, sizes.sum(), finding, remedy, in_summary=True)]


def validation_misreads(layout: LabelLayout, rows: Rows, by_label: bool = True) -> list[Check]:
    """Look for an overwritten label, a class that was read as missing, and rows picked by class.

    Rows picked by label look like the last, so it is told by which margin has round, equal counts.
    """
    if rows.known is None or not 0 < (is_known := rows.known >= 0).mean() < 1:
        return []
    checks = never_wrong("its label", rows.labels, rows.known, rows.counts)
    if layout.raters:  # a vote may be right every time, and so may a rater with few rows
        own = zip(map(repr, layout.raters), rows.all_labels.T, strict=True)
        checks = [c for pair in own for c in never_wrong(*pair, rows.known, rows.counts)]
        checks = with_status(checks, "warn")[:1]
    counts = np.ones(len(is_known)) if rows.counts is None else rows.counts
    totals, found = (np.bincount(rows.labels, counts * mask) for mask in (True, is_known))
    expected = totals * (share := found.sum() / totals.sum())
    statistic = np.sum((found - expected) ** 2 / (expected + TINY)) / (1 - share)  # Pearson's
    if not by_label or (pvalue := special.chdtrc(len(found) - 1, statistic)) > _SELECTION_LEVEL:
        return checks
    is_blank = np.array([NO_LABEL in str(v) for v in (*layout.values, NO_LABEL)[: len(found)]])
    is_rare = found @ is_blank < expected @ is_blank / 2 and pvalue < _MISSING_LEVEL
    if is_rare and isinstance(layout.classes[0], str):
        finding = "Rows with no label are validated far less often than the others."
        remedy = (
            "If a class is named 'None' or 'NA', read_csv made it missing in both columns, and "
            "it is lost: read the file with keep_default_na=False, na_values=['']."
        )
        return [*checks, check("missing labels", "warn", pvalue, finding, remedy)]
    if np.ptp(sizes := np.bincount(rows.known[is_known], counts[is_known])) == 0:
        is_planned = sizes[0] % 5 == 0 and np.ptp(found) > 0 and (found % 10).any()
        finding = "The validated rows' classes are balanced, and their labels unlike the others'."
        remedy = (
            "If they were picked by their true class, the estimates are biased: in place of "
            "validated=, give their table of labels by true classes as validation_counts=."
        )
        status = "warn" if is_planned else "note"
        checks.append(check("balanced classes", status, pvalue, finding, remedy, in_summary=True))
    return checks


def computed_columns(
    label: str, said: Array, columns: dict[str, Array], rows: Array, counts: Array | None
) -> list[Check]:
    """Flag a column that is constant or collinear under a label in `rows`, but not in them all.

    A sound dummy can be absent under one label, so a dummy must be so under each of them.
    """
    names, rows = list(columns)[-_MAX_COLUMNS:], rows[:: 1 + len(rows) // _MAX_ROWS]
    moved = (columns[name][rows] - columns[name][0] for name in names)
    x = np.column_stack([np.ones(len(rows)), *(v / (abs(v).max(initial=0) or 1) for v in moved)])
    weights = np.ones(len(rows)) if counts is None else counts[rows]
    in_each, in_some = np.ones(len(names), dtype=bool), np.zeros(len(names), dtype=bool)
    for own in (said[rows] == value for value in np.unique(said[rows])):
        free, relations = independent_columns(x[own], weights[own]), np.eye(x.shape[1])
        relations[free] -= np.linalg.lstsq(x[own][:, free], x[own], rcond=None)[0]
        breaks = weights @ (abs(x @ relations) > _EXACT) * weights[own].sum() / weights.sum()
        is_part, has_rows = abs(relations[1:]) > _EXACT, own.sum() >= 2 * len(free)
        in_each &= is_part.any(axis=1)
        in_some |= is_part @ (breaks >= _MIN_BREAKS) & has_rows
    is_computed = in_some & (in_each | (x[:, 1:] % 1).any(axis=0))
    if not (found := [names[j] for j in np.flatnonzero(is_computed)]):
        return []
    remedy = (
        "A column computed from that one keeps its errors, and biases the estimates. Write it in "
        f"the formula, as in '{label}:x' or 'I({label} * x)'."
    )
    finding = f"{listing(found)} follows exactly from {label!r}, alone or with other columns."
    return [check("computed column", "warn", len(found), finding, remedy)]
