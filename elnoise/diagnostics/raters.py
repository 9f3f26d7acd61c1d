"""Checks on each of several labels: that it has enough ratings, and does better than chance."""

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from .._utils.errors import listing
from .._utils.linalg import Array
from ..inference.covariance.sandwich import Fit
from ..inference.estimates import Estimates
from ..optimize.vote_starts import tied_cells
from ..postestimation.posteriors import MIN_VALIDATED
from .checks import Check, check, passed

CHANCE = "worse than chance"
_SPARSE = "ratings per label"
_MIN_RATINGS = 20.0  # a table's mean in a class; with fewer, maximum likelihood overfits
_LEVEL = 0.01  # for all the labels together, by Bonferroni's bound
_CROWD_SIZE = 10  # labels, from which they count as a crowd
_MAX_REVERSED = 0.25  # a crowd outvotes such a share of reversed labels


def _ratings_check(fit: Fit) -> tuple[Check, ...]:
    """Whether the tables that are estimated have enough ratings in the smallest class."""
    layout, problem, counts = fit.layout, fit.problem, fit.solution.at.counts
    assert counts is not None
    counts = counts if problem.outside_counts is None else counts + problem.outside_counts
    if fit.shrinkage is not None:
        finding = "Each label's rates are shrunk towards the others', and so are their intervals."
        return (check(_SPARSE, "note", fit.shrinkage.strength, finding, in_summary=True),)
    is_free = ~problem.constraints.fixed_cells
    if layout.labels_per_row == 1 or fit.empty_classes.any() or not is_free.any():
        return ()
    ties = tied_cells(problem).reshape(is_free.shape)
    tables = np.array([len(set(ties[own, k])) for k, own in enumerate(is_free.T)]) / layout.n_values
    ratings = np.where(tables > 0, (counts * is_free).sum(axis=0) / tables.clip(1), np.inf)
    k = int(ratings.argmin())
    finding = (
        f"On average a label's table rests on {ratings[k]:.3g} ratings of the class "
        f"{listing([layout.classes[k]])}."
    )
    if ratings[k] >= _MIN_RATINGS:
        return (check(_SPARSE, "ok", ratings[k], finding),)
    finding += " The tables are overfitted, so the shares are biased and the posteriors too sure."
    return (check(_SPARSE, "warn", ratings[k], finding, "Use fit(shrink_rates=True)."),)


def is_overfitted(fit: Fit) -> bool:
    """Whether there are many labels, with too few ratings each."""
    return fit.layout.labels_per_row >= _CROWD_SIZE and not passed(_ratings_check(fit))


def _reversal_z(table: Array) -> float:
    """A z-value for the gain in a table's accuracy if its values named other classes.

    With two classes the gain is twice 1 − sensitivity − specificity, which is minus Youden's index.
    Each cell gets one more count, so that a few ratings prove nothing.
    """
    table = table + 1.0
    sizes, classes = table.sum(axis=0), np.arange(table.shape[1])
    rates = table[: len(classes)] / sizes
    best = linear_sum_assignment(rates.T, maximize=True)[1]
    other, own = (rates[values, classes] * (best != classes) for values in (best, classes))
    variance = np.sum((other + own - (other - own) ** 2) / sizes)
    return float(np.sum(other - own) / np.sqrt(variance)) if variance else 0.0


def _chance_check(fit: Fit, counts: Array) -> tuple[Check, ...]:
    """Name the labels that are clearly worse than chance, unless constraints say that they are."""
    layout = fit.layout
    is_given = layout.by_label(fit.problem.constraints.fixed_cells).all(axis=(1, 2))
    z = np.array([_reversal_z(table) for table in layout.by_label(counts)]) * ~is_given
    worse = np.flatnonzero(z > -special.ndtri(_LEVEL / len(z)))
    if not len(worse):
        return ()
    names = listing([layout.raters[number] for number in worse])
    subject = f"The label {names} is" if len(worse) == 1 else f"The labels {names} are"
    subject = f"In the group {names} the label is" if layout.noise_by else subject
    finding = f"{subject} worse than chance, as if coded the other way round."
    if layout.labels_per_row >= _CROWD_SIZE and len(worse) <= _MAX_REVERSED * len(z):
        remedy = "The fit allows for that, and reads such votes in reverse."
        if fit.shrinkage is not None:
            remedy = "Shrinkage towards the other raters hides part of that: recode or drop them."
        return (check(CHANCE, "note", z.max(), finding, remedy, in_summary=True),)
    remedy = (
        "Check the coding of every label. If it is the others that are reversed, the classes have "
        "each other's names, and the coefficients the wrong sign."
    )
    return (check(CHANCE, "warn", z.max(), finding, remedy),)


def _posteriors_note(fit: Fit, temperature: float | None) -> tuple[Check, ...]:
    """Say what the posteriors of three or more labels rest on, and of any that are calibrated."""
    if temperature is not None:
        finding = "The posteriors are calibrated on the validated rows"
        finding += f" (temperature {temperature:.2f})."
        return (check("posteriors", "note", temperature, finding, in_summary=True),)
    finding = (
        "The posteriors and shares rest on independent errors, which real crowds break, often "
        "undetected: there, many posteriors over 0.99 are wrong."
    )
    remedy = f"Validate {MIN_VALIDATED} rows or more, and the posteriors are calibrated on them."
    note = check("posteriors", "note", np.nan, finding, remedy, in_summary=True)
    return (note,) if fit.layout.labels_per_row > 2 else ()


def rater_checks(fit: Fit, estimates: Estimates) -> tuple[Check, ...]:
    """The checks, which read the fit's expected counts."""
    if not fit.layout.raters or (counts := fit.solution.at.counts) is None:
        return ()
    checks = _ratings_check(fit) + _chance_check(fit, counts)
    return checks + _posteriors_note(fit, estimates.temperature)
